"""What the AC flow adds to the linear value of each quantity."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Offset:
    """`signed` is added to the quantity. `size` is added on both sides: what a current or MVA has beyond its MW."""

    signed: Annotated[Floats, "n_hour n_quantity"]
    size: Annotated[Floats, "n_hour n_quantity"]


class _Solved(NamedTuple):
    """An outage's offset in the `hours` in which it was solved, which are in order. It is never changed in place."""

    hours: Annotated[Ints, "n_solved"]
    signed: Annotated[Floats, "n_solved n_quantity"]
    size: Annotated[Floats, "n_solved n_quantity"]

    def without(self, hours: Ints) -> _Solved:
        is_kept = ~np.isin(self.hours, hours)
        return _Solved(self.hours[is_kept], self.signed[is_kept], self.size[is_kept])


class AcOffsets:
    """The offsets of one topology over a span.

    The intact grid has no signed offset, since its state itself is corrected. In an hour in which an outage was not
    solved in AC it has the intact grid's offset. One that needs no curative move has the same after those moves as at
    once.
    """

    def __init__(self, n_hour: int, n_quantity: int) -> None:
        self.intact = Offset(np.zeros((n_hour, n_quantity)), np.zeros((n_hour, n_quantity)))
        self._solved: dict[tuple[int, bool], _Solved] = {}

    @property
    def contingencies(self) -> set[int]:
        """Those that were solved in AC, in some hour."""
        return {contingency for contingency, _ in self._solved}

    def of(self, contingency: int, *, after_moves: bool) -> Offset:
        solved = self._solved.get((contingency, after_moves))
        if solved is not None and len(solved.hours) == len(self.intact.size):
            return Offset(solved.signed, solved.size)
        otherwise = self.of(contingency, after_moves=False) if after_moves else self.intact
        if solved is None:
            return otherwise
        offset = Offset(otherwise.signed.copy(), otherwise.size.copy())
        offset.signed[solved.hours] = solved.signed
        offset.size[solved.hours] = solved.size
        return offset

    def put(self, contingency: int, hours: Ints, offset: Offset, *, after_moves: bool) -> None:
        """Keep an outage's offset, which has a row for each of `hours`."""
        parts = [_Solved(hours, offset.signed, offset.size)]
        if (earlier := self._solved.get((contingency, after_moves))) is not None:
            parts.append(earlier.without(hours))
        joined = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
        order = np.argsort(joined[0])
        self._solved[contingency, after_moves] = _Solved(*(array[order] for array in joined))

    def forget(self, hours: Ints) -> None:
        """Drop every outage's offset in these hours."""
        left = {situation: solved.without(hours) for situation, solved in self._solved.items()}
        self._solved = {situation: solved for situation, solved in left.items() if len(solved.hours)}

    def copy(self) -> AcOffsets:
        copied = copy(self)
        copied.intact = Offset(self.intact.signed.copy(), self.intact.size.copy())
        copied._solved = dict(self._solved)
        return copied
