"""Limits that tie one hour's moves to those of earlier hours, such as a unit's ramp or a store's energy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints

# A move this close to a kink is on it.
AT_KINK = 1e-5


@dataclass(frozen=True, eq=False)
class Kink:
    """A move that counts by one slope up to some point and by another beyond, as a store's does where it turns.

    The program has a column for each side, and would use both at once where that helps a row. `Columns.one_sided` then
    holds the move to one side. The row's value is always worked out from the net move.
    """

    move: Annotated[Floats, "n_hour n_row"]
    slope_below: Annotated[Floats, "n_row"]
    slope_above: Annotated[Floats, "n_row"]

    def counted(self, moves: Annotated[Floats, "n_hour n_row"]) -> Annotated[Floats, "n_hour n_row"]:
        below = np.minimum(moves, self.move) - np.minimum(0.0, self.move)
        above = np.maximum(moves, self.move) - np.maximum(0.0, self.move)
        return self.slope_below * below + self.slope_above * above


@dataclass(frozen=True, eq=False)
class Coupling:
    """Rows that each follow one control through time. In hour t, a row must keep

        lower[t] <= start[t] + Σ_s across[t, s] · move[s] <= upper[t]

    Attributes:
        kind: names the rows in a certificate.
        control: the position of each row's control.
        across: how each hour's move counts in the row of that hour and of later ones: see `changes`, `running_sums`.
        start: the row's value with no move made.
        lower: its least value, or -inf.
        upper: its greatest value, or inf.
        kink: where a move does not count one for one.
        kind_ahead: lists a row in the hour before as well, which pays for it by moving early.
        stated_as: the column of `setpoints` that states the values. An hour whose cost no other limit explains then
            lists the rows of the controls that it moves.
    """

    kind: str
    control: Annotated[Ints, "n_row"]
    across: Annotated[sp.csr_array, "n_hour n_hour"]
    start: Annotated[Floats, "n_hour n_row"]
    lower: Annotated[Floats, "n_hour n_row"]
    upper: Annotated[Floats, "n_hour n_row"]
    kink: Kink | None = None
    kind_ahead: str | None = None
    stated_as: str | None = None

    @cached_property
    def earliest(self) -> Annotated[Ints, "n_hour"]:
        """The first hour whose move counts in each hour's rows."""
        across = self.across
        earliest = np.arange(across.shape[0])
        np.minimum.at(earliest, np.repeat(earliest, np.diff(across.indptr)), across.indices)
        return earliest

    @property
    def is_running_sum(self) -> bool:
        """Whether the last of several hours counts the moves of the first, so that no hour can be solved apart."""
        return len(self.earliest) > 2 and self.earliest[-1] == 0

    def values(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_row"]:
        own = moves[:, self.control]
        counted = own if self.kink is None else self.kink.counted(own)
        return self.start + self.across @ counted

    def excess(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_row"]:
        """How far each row lies outside its bounds. It is negative inside them."""
        values = self.values(moves)
        return np.maximum(values - self.upper, self.lower - values)

    def charges(self, prices: Annotated[Floats, "n_hour n_row"], moves: Floats) -> Annotated[Floats, "n_hour n_row"]:
        """What these prices charge for one unit more of each row's control, at these moves."""
        charges = self.across.T @ prices
        if self.kink is None:
            return charges
        is_above = moves[:, self.control] >= self.kink.move - AT_KINK
        return charges * np.where(is_above, self.kink.slope_above, self.kink.slope_below)


@lru_cache(8)
def changes(n_hour: int) -> Annotated[sp.csr_array, "n_hour n_hour"]:
    """Each hour's move less that of the hour before."""
    return sp.csr_array(sp.eye_array(n_hour) - sp.eye_array(n_hour, k=-1))


@lru_cache(8)
def running_sums(n_hour: int) -> Annotated[sp.csr_array, "n_hour n_hour"]:
    """All moves up to each hour."""
    return sp.csr_array(np.tri(n_hour))
