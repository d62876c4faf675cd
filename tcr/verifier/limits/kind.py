"""What a kind of limit has to say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import scipy.sparse as sp

    from tcr.arrays import Bools, Floats
    from tcr.verifier.grids.grid import Grid
    from tcr.verifier.hourly import HourlyNetworks
    from tcr.verifier.ratings import LineRatings
    from tcr.verifier.task import Task

# A line's signed MW, what its rating limits (those MW, its MVA or its current), or a bus's voltage.
Quantity = Literal["flow_mw", "loading", "voltage"]


@dataclass(frozen=True, eq=False)
class Band:
    """Where some limits keep their values, in MW or pu. Each array may leave out leading axes, and inf is no limit.

    `fixed_margin` is what a method without error samples holds back on both sides.
    """

    lower: Annotated[Floats, "n_stage n_hour n_limit"]
    upper: Annotated[Floats, "n_stage n_hour n_limit"]
    fixed_margin: Annotated[Floats, "n_stage n_hour n_limit"] | float = 0.0


class LimitKind(ABC):
    """Limits on weighted sums of one `quantity`. Their flows, sensitivities and sampled errors follow from that.

    Attributes:
        name: the `kind` of its rows in `constraints`.
        is_symmetric: whether a row states its limit as a size, whatever its side.
        holds_if_nothing_is_lost: whether it still applies after a contingency whose lines are all open already.
        ids: the `id` of each limit. A study that has none of this kind leaves it empty.
        weights: each limit's weight on the lines or, for a voltage, on the buses.
    """

    name: ClassVar[str]
    quantity: ClassVar[Quantity]
    is_symmetric: ClassVar[bool] = False
    holds_if_nothing_is_lost: ClassVar[bool] = False

    ids: pd.Index
    weights: Annotated[sp.csr_array, "n_limit n_element"]

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        """The limits that hold on this grid. `contingency` is a position in `task.contingency_names`, or -1."""

    @abstractmethod
    def band(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> Band: ...

    def is_exempt(self, contingency: int) -> Annotated[Bools, "n_limit"]:
        """The limits that are only reported after this contingency, or for -1 in the intact grid."""
        return np.zeros(len(self.ids), bool)

    def scale(self, grid: Grid) -> Annotated[Floats, "n_limit"]:
        """The factor by which each value is multiplied before it is held to its band."""
        return np.ones(len(self.ids))

    def evidence(self) -> pd.Series | None:
        """By id, what the readings say of each limit. An id that is left out is unverified."""
        return None
