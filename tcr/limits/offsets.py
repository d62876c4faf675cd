"""What the AC flow adds to the linear value of each quantity."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Offset:
    """`signed` is added to the quantity. `size` is added on both sides: what a current or MVA has beyond its MW."""

    signed: Annotated[Floats, "n_hour n_quantity"]
    size: Annotated[Floats, "n_hour n_quantity"]


class AcOffsets:
    """The offsets of one topology over a span.

    The intact grid has no signed offset, since its state itself is corrected. An outage that was not solved in AC has
    the intact grid's offset, and one that needs no curative move has the same after those moves as at once.
    """

    def __init__(self, n_hour: int, n_quantity: int) -> None:
        self.intact = Offset(np.zeros((n_hour, n_quantity)), np.zeros((n_hour, n_quantity)))
        self._solved: dict[tuple[int, bool], Offset] = {}

    @property
    def contingencies(self) -> set[int]:
        """Those that were solved in AC."""
        return {contingency for contingency, _ in self._solved}

    def of(self, contingency: int, *, after_moves: bool) -> Offset:
        at_once = self._solved.get((contingency, False), self.intact)
        return self._solved.get((contingency, after_moves), at_once)

    def put(self, contingency: int, hours: Ints, offset: Offset, *, after_moves: bool) -> None:
        """Keep an outage's offset, which has a row for each of `hours`."""
        if (contingency, after_moves) not in self._solved:
            so_far = self.of(contingency, after_moves=False)
            self._solved[contingency, after_moves] = Offset(so_far.signed.copy(), so_far.size.copy())
        kept = self._solved[contingency, after_moves]
        kept.signed[hours] = offset.signed
        kept.size[hours] = offset.size

    def copy(self) -> AcOffsets:
        return deepcopy(self)
