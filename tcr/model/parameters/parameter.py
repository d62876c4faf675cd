"""What a kind of parameter has to say about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from tcr.arrays import Bools
    from tcr.model.network import Network
    from tcr.model.settings import Model


@dataclass(frozen=True)
class Parameter:
    """A column of the network that the model may have wrong. Its slopes follow from the branch equations.

    Its error is stated as a departure β. The true value is `nominal · (1 + scale · β)`, or `nominal + scale · β`.

    Attributes:
        name: the `kind` of its findings.
        column: its column of the network's `table`.
        model: the model under which it is tested.
        seen_by: it is tested if the study's physics uses a meter of one of these kinds.
        scale: how large its errors run. The prior and `min_effect` are multiplied by it.
        is_additive: whether its error is added, as for a value that is usually zero.
        elements: marks the rows that have it. By default all, or all on which a relative one is not zero.
        fault_share: the prior chance that one is wrong, for a kind that seldom is. Such a kind has a row among the
            findings only where the readings suspect it. Without it, the chance is learned.
        likelier: marks the rows on which such a kind is twenty times as likely to be wrong.
        may_move: marks the rows on which a device may change it from scan to scan.
    """

    name: str
    column: str
    model: Model
    seen_by: tuple[str, ...]
    table: Literal["lines", "buses"] = "lines"
    scale: float | Callable[[Network], float] = 1.0
    is_additive: bool = False
    elements: Callable[[Network], Bools] | None = None
    fault_share: float | None = None
    likelier: Callable[[Network], Bools] | None = None
    may_move: Callable[[Network], Bools] | None = None

    def rows(self, network: Network) -> pd.DataFrame:
        return getattr(network, self.table)

    def scale_in(self, network: Network) -> float:
        return self.scale(network) if callable(self.scale) else self.scale

    def exists_in(self, network: Network) -> Bools:
        if self.elements is not None:
            return self.elements(network)
        return np.asarray((self.rows(network)[self.column] != 0) | self.is_additive)
