"""A repair's moves and prices, kept while the same solver goes on to the next repair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.ac import Situation
from tcr.limits.layout import CurativeMoves
from tcr.limits.parts import Part
from tcr.limits.span import SpanLimits
from tcr.model.switches import Switches
from tcr.repair.problem import ByLimit, Matrix, Moves, MoveSpace
from tcr.repair.redispatch import Redispatch
from tcr.repair.solver import Prices

# A price below this is the solver's rounding.
LEAST_PRICE = 1e-9

_STATUS = np.array(["unchanged", "repaired", "reduced_margin", "infeasible"], object)


class Divergence(NamedTuple):
    """The hours in which one AC flow has no solution."""

    part: Part
    situation: Situation
    hours: Ints


@dataclass(frozen=True, eq=False)
class Solution:
    """One repair of a span.

    Attributes:
        space: the controls, with the curative ones that joined the program.
        moves: of all those.
        curative: all curative moves, also those found apart from the program.
        bound: each limit less the margin that it kept.
        keys: the program's limit rows, in the order of `gradients` and of the prices.
    """

    limits: SpanLimits
    space: MoveSpace
    moves: Moves
    curative: CurativeMoves
    bound: ByLimit
    keys: Annotated[Ints, "n_key"]
    gradients: Annotated[Matrix, "n_key n_control"]
    prices: Prices
    conflicts: Prices
    diverged: list[Divergence]

    @classmethod
    def of(cls, redispatch: Redispatch, limits: SpanLimits) -> Solution:
        solver = redispatch.solver
        moves = solver.moves.copy()
        diverged = []
        for part in limits.parts:
            for situation, has_diverged in part.ac.diverged.items() if part.ac else ():
                if has_diverged.any():
                    diverged.append(Divergence(part, situation, np.flatnonzero(has_diverged)))
        return cls(
            limits=limits,
            space=solver.space,
            moves=moves,
            curative=limits.curative.moves(limits.hours, moves),
            bound=limits.limit - redispatch.margin + solver.relaxation,
            keys=solver.keys,
            gradients=solver.pool.gradients,
            prices=solver.prices.copy(),
            conflicts=solver.conflicts.copy(),
            diverged=diverged,
        )

    @cached_property
    def cost(self) -> Annotated[Floats, "n_hour"]:
        """Each interval's."""
        return self.space.segments.cost(self.moves).sum(axis=1) * self.limits.grid.case.step_h

    @property
    def preventive(self) -> Moves:
        """The moves that are made beforehand."""
        return self.moves[:, : self.limits.grid.controls.count]

    def preventive_costs(self) -> Annotated[Floats, "n_hour n_control"]:
        """What each of those costs for its interval."""
        return self.limits.space.segments.cost(self.preventive) * self.limits.grid.case.step_h

    def priced(self) -> tuple[Ints, Ints]:
        """The hours and the rows, as places among `keys`, that have a price or a conflict weight."""
        hour, row = np.nonzero((self.prices.limit > LEAST_PRICE) | (self.conflicts.limit > LEAST_PRICE))
        return hour, row

    def charges(self, prices: Prices) -> Annotated[Floats, "n_hour n_control"]:
        """What all rows together charge, at these prices, for one unit more of each control."""
        charges = prices.limit @ self.gradients + prices.balance @ self.space.balance
        for coupling, own_prices in zip(self.space.couplings, prices.couplings, strict=True):
            np.add.at(charges.T, coupling.control, coupling.charges(own_prices, self.moves).T)
        return charges

    def order(self, hour: Ints, part: Ints) -> Ints:
        """The place of each part's network within the hour paired with it."""
        orders = np.array([each.order for each in self.limits.parts])
        return np.maximum(orders[part, hour], 0)


@dataclass(frozen=True, eq=False)
class SwitchingPlan:
    """The switches that are out of their scheduled state, and those that are operated when each hour begins.

    `was_infeasible` marks the hours that are infeasible without switching. `gap` is the most that any allowed plan
    could save on this one, or NaN where that is not known.
    """

    switches: Switches
    is_switched: Annotated[Bools, "n_hour n_switch"]
    is_operated: Annotated[Bools, "n_hour n_switch"]
    was_infeasible: Annotated[Bools, "n_hour"]
    gap: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """A repaired span: the published solution, the `others` that its cost is compared with, and each hour's verdict.

    `candidate` gives the candidate's own values. `risk` is NaN where none can be stated. Of `n_sample` samples, each
    hour has `failed` in some, and is `planned` to fail in some fresh ones. With `is_any_withheld`, some hour has a risk
    of 1 because of what the flow does not model.
    """

    solution: Solution
    others: dict[str, Solution]
    candidate: SpanLimits
    infeasible: Annotated[Bools, "n_hour"]
    short_of_margin: Annotated[Bools, "n_hour"]
    risk: Annotated[Floats, "n_hour"]
    n_sample: int
    failed: Annotated[Ints, "n_hour"]
    planned: Annotated[Ints, "n_hour"]
    plan: SwitchingPlan | None = None
    is_any_withheld: bool = False

    @property
    def switching_cost(self) -> Annotated[Floats, "n_hour"]:
        return np.zeros(len(self.risk)) if self.plan is None else self.plan.is_operated @ self.plan.switches.price

    @property
    def status(self) -> np.ndarray:
        has_moved = (self.solution.preventive != 0).any(axis=1)
        for curative_mw in self.solution.curative.values():
            has_moved |= curative_mw.any(axis=1)
        if self.plan is not None:
            has_moved |= (self.plan.is_switched | self.plan.is_operated).any(axis=1)
        return _STATUS[np.where(self.infeasible, 3, np.where(self.short_of_margin, 2, has_moved))]
