"""Weak duality: a repair's prices prove that no cheaper one exists, and its conflict weights that no safer one does.

With a price λ ≥ 0 on each row g(x) ≤ b, no moves x within their bounds that keep the rows can cost less than

    min over the bounds of  cost(x) + Σ λ (g(x) - b).

That Lagrangian is a sum over hours and controls, so its minimum is taken one by one. The gap is how far the repair's
cost lies above it. A coupling has one price in all its hours, so hours with no gap are optimal together too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.controls import TIE_BREAK
from tcr.verifier.axes import AFTER_MOVES, N_DUAL, PRICE
from tcr.verifier.cost_curves import CostCurves
from tcr.verifier.grouping import sum_by
from tcr.verifier.tolerances import DROPPED, EASED, SOLVER, TOLERANCE

if TYPE_CHECKING:
    from tcr.verifier.flows import RepairFlows
    from tcr.verifier.task import Task

# An unlimited control is tried this far from its setpoint; a convex cost with no gain nearby has none further out.
FURTHEST = 1e3
# What a free move weighed in version 1.
VERSION_1_TIE_BREAK = 1e-7
# The share of the dearest price that a square weighs at least.
LEAST_SQUARE_SHARE = 1e-3
# Squares are minimised on secants that span this share of the largest move of the hours solved together.
SECANT_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Objective:
    """What a repair minimises: `preventive` for its moves, and `curative` for the moves after an outage."""

    preventive: CostCurves
    curative: CostCurves

    @classmethod
    def of_cost(cls, task: Task) -> Objective:
        curves = task.cost_curves
        free = TIE_BREAK if task.version > 1 else VERSION_1_TIE_BREAK
        if task.case.settings.objective == "quadratic":
            curves = replace(curves, power=2)
            free = LEAST_SQUARE_SHARE * (curves.dearest.max() or 1.0)
        curative = CostCurves.uniform(task.n_unit, free, curves.power)
        return cls(curves.with_least_price(free), curative)

    @classmethod
    def of_overload(cls, task: Task) -> Objective:
        """Where the overload is minimised, moves are free."""
        return cls(CostCurves.uniform(task.controls.count, 0.0), CostCurves.uniform(task.n_unit, 0.0))


class Charges:
    """The terms Σ λ g(x): what the rows charge for raising each control.

    That is `slope`, plus `extra_slope` once the move is above its `kink`.
    """

    def __init__(self, slope: Annotated[Floats, "n_dual n_hour n_control"]) -> None:
        self.slope = slope
        self.extra_slope: Annotated[Floats, "n_dual n_hour n_control"] = np.zeros(slope.shape)
        self.kink: Annotated[Floats, "n_hour n_control"] = np.zeros(slope.shape[1:])
        self.has_kink: Annotated[Bools, "n_control"] = np.zeros(slope.shape[2], bool)

    def add_kinked(self, controls: Ints, *, kink: Floats, slope_below: Floats, slope_above: Floats) -> None:
        """Slopes for every hour of these controls. A control can have only one kink."""
        self.slope[:, :, controls] += slope_below
        self.extra_slope[:, :, controls] = slope_above - slope_below
        self.kink[:, controls] = kink
        self.has_kink[controls] = (slope_above != slope_below).any(axis=(0, 1))

    def slope_at(self, dual: int, moves: Annotated[Floats, "n_hour n_control"]) -> Floats:
        return self.slope[dual] + self.extra_slope[dual] * (moves >= self.kink - TOLERANCE)

    def add(self, hour: Ints, control: Ints | slice, slope: Annotated[Floats, "n_dual n_row ..."]) -> None:
        for own, added in zip(self.slope, slope, strict=True):
            np.add.at(own, (hour, control), added)  # type: ignore[arg-type]


class Lagrangian:
    """A repair's prices and conflict weights, each worked through to the controls.

    Attributes:
        excess: by how much each of the repair's rows passes its limit, in the row's own units.
        level_per_unit: the level of one such unit.
    """

    def __init__(self, flows: RepairFlows) -> None:
        self._flows, self._task, self._repair = flows, flows.task, flows.repair
        figures, rows = flows.figures, flows.repair.rows
        self.charges = Charges(flows.slope.copy())
        self.level_per_unit: Annotated[Floats, "n_row"] = np.where(rows.is_monitored, figures.level_per_unit, 1.0)
        monitored_excess = (figures.level - figures.bound) / self.level_per_unit
        self.excess: Annotated[Floats, "n_row"] = np.where(rows.is_monitored, monitored_excess, 0.0)
        # The other rows only repeat a price, or stand for a bound, within which the minimum is taken anyway.
        self._is_dualised = rows.is_monitored.copy()

        self._curative = _CurativeCharges(flows.task)
        for own, slope in flows.curative_slopes:
            self._curative.add(rows.hour[own], rows.contingency[own], slope)
        self._add_couplings()
        self._add_balances()
        self._add_curative_bounds()

    def per_level(self, dual: int) -> Annotated[Floats, "n_row"]:
        """The rows' prices or weights, each for one more level."""
        return np.nan_to_num(self._repair.duals[dual] / self.level_per_unit)

    def gap(
        self, dual: int, objective: Objective, free_room: Annotated[Floats, "n_row"], *, keeps_sides: bool = False
    ) -> tuple[Annotated[Floats, "n_hour"], Annotated[Floats, "n_hour"]]:
        """The gap under the prices or the weights, and what the solver's tolerances allow of it.

        `free_room` is what each row may keep to its limit without counting against the repair. With `keeps_sides`, each
        move is only compared with those on its own side of a kink.
        """
        task, repair, rows, moves = self._task, self._repair, self._repair.rows, self._repair.moves
        keeps_idle_units = dual == PRICE and task.case.settings.objective == "fewest-moves"
        is_on_a_tap = (task.controls.step > 0) & repair.keeps_to_taps
        is_held = is_on_a_tap | (keeps_idle_units & (moves == 0))
        lower, upper = _tried_range(moves, task.lower, task.upper, is_held)
        gap = self._control_gaps(dual, objective.preventive, lower, upper, keeps_sides=keeps_sides).sum(axis=1)
        span = (upper - lower).sum(axis=1)

        # Complementary slackness: a row that has a price has no room.
        unused_room = np.maximum(-self.excess - free_room, 0.0)
        gap += rows.by_hour(np.nan_to_num(repair.duals[dual] * self._is_dualised * unused_room))

        curative_gap, curative_span = self._curative_gap(dual, objective.curative, keeps_idle_units=keeps_idle_units)
        return gap + curative_gap, self._allowed_gap(dual, objective.preventive, span + curative_span)

    def _control_gaps(
        self, dual: int, curves: CostCurves, lower: Floats, upper: Floats, *, keeps_sides: bool
    ) -> Annotated[Floats, "n_hour n_control"]:
        """How far the Lagrangian lies above its minimum, which is the lower of those on the two sides of a kink."""
        charges, moves = self.charges, self._repair.moves
        slope, extra_slope = charges.slope[dual], charges.extra_slope[dual]
        if not charges.has_kink.any():
            return _above_minimum(curves, slope, moves, lower, upper)

        kink = np.clip(charges.kink, lower, upper)
        at_moves = curves.cost(moves) + slope * moves + extra_slope * np.maximum(moves - kink, 0.0)
        gap_below = at_moves - _minimum(curves, slope, lower, kink)
        gap_above = at_moves - (_minimum(curves, slope + extra_slope, kink, upper) - extra_slope * kink)
        gap = np.maximum(gap_below, gap_above)
        if keeps_sides:
            is_below, is_above = moves < kink - TOLERANCE, moves > kink + TOLERANCE
            on_own_side = np.select([is_below, is_above], [gap_below, gap_above], np.minimum(gap_below, gap_above))
            gap = np.where(charges.has_kink, on_own_side, gap)
        return np.maximum(gap, 0.0)

    def _allowed_gap(self, dual: int, curves: CostCurves, span: Annotated[Floats, "n_hour"]) -> Floats:
        """A reduced cost may be off by the solver's tolerance, by as much again for prices that were cut off at zero,
        and by each sensitivity that was dropped. A row may be off by what it was eased.
        """
        repair = self._repair
        per_level = repair.rows.by_hour(self.per_level(dual) * self._is_dualised)
        reduced_cost_error = 2 * SOLVER + 2 * DROPPED * per_level
        if curves.power == 2:
            secant_width = SECANT_SHARE * abs(repair.moves).max()
            reduced_cost_error += 2 * secant_width * curves.dearest.max()
        level_error = TOLERANCE + EASED + self._task.noise
        return reduced_cost_error * span + per_level * level_error

    def _curative_gap(self, dual: int, curves: CostCurves, *, keeps_idle_units: bool) -> tuple[Floats, Floats]:
        """By hour, the gap of the moves after the outages that have rows, and the sum of their ranges."""
        task = self._task
        hour, contingency, slope = self._curative.by_outage(dual)
        moves_mw = self._repair.curative.of(hour[:, None], contingency[:, None], np.arange(task.n_unit))
        unit_range_mw = (task.upper - task.lower)[hour, : task.n_unit]
        most_mw = np.minimum(task.curative_mw, unit_range_mw) * self._flows.is_running(hour, contingency)
        lower, upper = _tried_range(moves_mw, -most_mw, most_mw, keeps_idle_units & (moves_mw == 0))
        gap = _above_minimum(curves, slope, moves_mw, lower, upper).sum(axis=1)
        # An outage with no price had no say in the setpoints, and its own moves are merely feasible.
        has_price = slope.any(axis=1)
        span = (upper - lower).sum(axis=1)
        return sum_by(hour, gap * has_price, task.n_hour), sum_by(hour, span, task.n_hour)

    def _add_couplings(self) -> None:
        repair, rows = self._repair, self._repair.rows
        for coupling in self._task.couplings:
            is_own = coupling.owns(rows.kind)
            coupling.charge(self.charges, rows[is_own], repair.duals[:, is_own])
            is_limit = rows.kind == coupling.name
            limits = rows[is_limit]
            beyond = coupling.row_values(limits, repair.moves) - coupling.row_limits(limits)
            self.excess[is_limit] = np.nan_to_num(limits.side * beyond)
            self._is_dualised |= is_limit

    def _add_balances(self) -> None:
        repair, balances = self._repair, self._repair.balances
        islands = repair.networks.islands
        coefficients = islands.coefficients[islands.equation[balances.element]]
        slope: Annotated[Floats, "n_dual n_row n_control"] = -repair.balance_duals[:, :, None] * coefficients
        is_curative = balances.contingency >= 0
        self.charges.add(balances.hour[~is_curative], slice(None), slope[:, ~is_curative])
        on_units = slope[:, is_curative, : self._task.n_unit]
        self._curative.add(balances.hour[is_curative], balances.contingency[is_curative], on_units)

    def _add_curative_bounds(self) -> None:
        """A setpoint and its curative move share the unit's bounds, so such a row charges both."""
        task, repair, rows = self._task, self._repair, self._repair.rows
        is_own = rows.is_bound & (rows.stage == AFTER_MOVES)
        hour, contingency = rows.hour[is_own], rows.contingency[is_own]
        unit, side = rows.element[is_own], rows.side[is_own]
        signed = repair.duals[:, is_own] * side
        self.charges.add(hour, unit, signed)
        is_its_unit = unit[:, None] == np.arange(task.n_unit)
        self._curative.add(hour, contingency, signed[:, :, None] * is_its_unit)

        total_mw = repair.moves[hour, unit] + repair.curative.of(hour, contingency, unit)
        bound_mw = np.where(side > 0, task.upper[hour, unit], task.lower[hour, unit])
        self.excess[is_own] = side * (total_mw - bound_mw)
        self._is_dualised |= is_own


class _CurativeCharges:
    """What the rows charge for raising each unit after an outage."""

    def __init__(self, task: Task) -> None:
        self._n_contingency = max(task.n_contingency, 1)
        self._codes: list[Ints] = [np.zeros(0, int)]
        self._slopes: list[Floats] = [np.zeros((N_DUAL, 0, task.n_unit))]

    def add(self, hour: Ints, contingency: Ints, slope: Annotated[Floats, "n_dual n_row n_unit"]) -> None:
        self._codes.append(hour * self._n_contingency + contingency)
        self._slopes.append(slope)

    def by_outage(self, dual: int) -> tuple[Ints, Ints, Annotated[Floats, "n_outage n_unit"]]:
        """Each distinct hour and contingency, with the sum of its rows' charges."""
        codes, code_of_row = np.unique(np.concatenate(self._codes), return_inverse=True)
        by_row = np.concatenate([slope[dual] for slope in self._slopes])
        sums = np.zeros((len(codes), by_row.shape[1]))
        np.add.at(sums, code_of_row, by_row)
        hour, contingency = np.divmod(codes, self._n_contingency)
        return hour, contingency, sums


def _above_minimum(curves: CostCurves, slope: Floats, moves: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far cost(x) + slope · x lies, at `moves`, above its minimum within the bounds."""
    at_moves = curves.cost(moves) + slope * moves
    return np.maximum(at_moves - _minimum(curves, slope, lower, upper), 0.0)


def _minimum(curves: CostCurves, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    """The minimum of cost(x) + slope · x lies at a bound, where a price changes, or at the foot of a parabola."""
    points = [lower, upper, *curves.breakpoints()]
    if curves.power == 2:
        points += [-slope / (2 * steps.price[..., 0]) for steps in (curves.up, curves.down)]
    minimum = np.full(slope.shape, np.inf)
    for point in points:
        within = np.clip(point, lower, upper)
        minimum = np.minimum(minimum, curves.cost(within) + slope * within)
    return minimum


def _tried_range(moves: Floats, lower: Floats, upper: Floats, is_held: Bools) -> tuple[Floats, Floats]:
    lower = np.maximum(lower, moves - FURTHEST)
    upper = np.minimum(upper, moves + FURTHEST)
    return np.where(is_held, moves, lower), np.where(is_held, moves, upper)
