"""The repair as the solver sees it: moves with a price, and linear limits that are looked at only when broken.

A move is a control's setpoint less its candidate. A limit has a row for each topology and contingency. In each hour:

    minimise    the cost of the moves, by their priced steps
    such that   start + gradient @ move <= limit - margin        for every row
                balance @ move = imbalance                       for every island
                lower <= move <= upper

Couplings tie one hour's moves to those of earlier hours.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.controls import Segments
from tcr.repair.couplings import Coupling

# In MW, or thousandths of a pu: a hundred times the solver's own tolerance and far below any meter's.
TOLERANCE = 1e-5

# Sparse only where curative moves make the controls many.
Matrix: TypeAlias = Floats | sp.csr_array
Moves: TypeAlias = Annotated[Floats, "n_hour n_control"]
ByLimit: TypeAlias = Annotated[Floats, "n_hour n_limit"]


@dataclass(frozen=True, eq=False)
class MoveSpace:
    """What may change in some consecutive hours, and at what price.

    `imbalance` is NaN for an island that the hour lacks. A control with a `step` above zero moves by whole steps,
    or else to one of its `stops` that is not NaN.
    """

    segments: Segments
    lower: Moves
    upper: Moves
    balance: Annotated[Matrix, "n_island n_control"]
    imbalance: Annotated[Floats, "n_hour n_island"]
    couplings: tuple[Coupling, ...] = ()
    step: Annotated[Floats, "n_control"] | None = None
    stops: Mapping[int, Annotated[Floats, "n_hour n_stop"]] = field(default_factory=dict)

    def surplus(self, moves: Moves) -> Annotated[Floats, "n_hour n_island"]:
        """How far generation lies above its target."""
        surplus = moves @ self.balance.T - self.imbalance
        return np.where(np.isnan(self.imbalance), 0.0, surplus)


@dataclass(frozen=True, eq=False)
class RowValues:
    """Rows that a search found, sorted by hour: each one's hour, key and value."""

    hour: Annotated[Ints, "n_row"]
    key: Annotated[Ints, "n_row"]
    value: Annotated[Floats, "n_row"]

    def __getitem__(self, which: np.ndarray | slice) -> RowValues:
        return RowValues(self.hour[which], self.key[which], self.value[which])

    @classmethod
    def joined(cls, parts: list[RowValues]) -> RowValues:
        """Several as one, sorted by hour and key. A single part is left as it is."""
        if len(parts) == 1:
            return parts[0]
        none = np.zeros(0, int)
        hour = np.concatenate([none, *(part.hour for part in parts)])
        key = np.concatenate([none, *(part.key for part in parts)])
        value = np.concatenate([np.zeros(0), *(part.value for part in parts)])
        order = np.lexsort((key, hour))
        return cls(hour, key, value)[order]


class Limits(Protocol):
    """`n_limit` upper limits on linear functions of the moves.

    One limit may have many rows, as a line has one for each outage. A row's key modulo `n_limit` is its limit.
    Where a method takes `hours`, its other arrays have a row for each of those.
    """

    n_limit: int

    def above(self, hours: Ints, moves: Moves, threshold: ByLimit) -> RowValues:
        """The worst row of each limit that exceeds its threshold."""

    def gradients(self, keys: Ints) -> Annotated[Matrix, "n_key n_control"]:
        """Each row's sensitivity to each control."""

    def starts(self, keys: Ints) -> Annotated[Floats, "n_hour n_key"]:
        """The rows' values in every hour, with no move made."""


class GridLimits(Limits, Protocol):
    """Limits that stand for something that is not quite linear, and whose controls grow as outages need them.

    `is_linear` says that the rows never need correcting, and `has_curative` that moves may follow an outage.
    """

    limit: ByLimit
    is_linear: bool
    has_curative: bool

    @property
    def diverged(self) -> Annotated[Bools, "n_hour"]:
        """The hours in which the physics has no solution at the latest moves."""

    def find_curative(self, space: MoveSpace, hours: Ints, moves: Moves, threshold: ByLimit) -> tuple[MoveSpace, Ints]:
        """Find the moves that follow each outage. Returns the space, grown where those fall short, and those hours."""

    def correct(self, hours: Ints, moves: Moves, priced: Ints, *, thorough: bool) -> Bools:
        """Make the rows agree with the physics at these moves: those `priced`, or all. Returns where that worked."""

    def follow_loading(self, hours: Ints, moves: Moves, *, only_down: bool) -> Bools:
        """Update the limits that depend on the moves themselves. Returns which of `hours` have a new limit."""

    def values(self, hour: Ints, keys: Ints, moves: Moves) -> Floats:
        """The value of each key in the hour paired with it. `moves` has a row for every hour."""

    def exceeding(self, hours: Ints, moves: Moves, threshold: ByLimit) -> RowValues:
        """Like `above`, but also after the curative moves that were found apart from the solver."""
