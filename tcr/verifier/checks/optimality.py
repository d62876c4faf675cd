"""That no cheaper repair exists, and that no dispatch keeps every limit of an infeasible hour."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.axes import AFTER_MOVES, PRICE, SIDES, WEIGHT, side_position
from tcr.verifier.checks.feasibility import Violations
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import marked, sum_by
from tcr.verifier.lagrangian import Lagrangian, Objective
from tcr.verifier.tolerances import TOLERANCE
from tcr.verifier.verdict import Verdict


def check_cheapest(
    flows: RepairFlows, lagrangian: Lagrangian, is_provable: Annotated[Bools, "n_hour"], verdict: Verdict
) -> None:
    free_room = _free_room(flows, lagrangian, verdict)
    has_gap = _has_gap(lagrangian, PRICE, Objective.of_cost(flows.task), free_room, verdict)
    what = "the duality gap is not zero, so a cheaper repair may exist"
    verdict.hours(is_provable & has_gap, what, f"{flows.repair.title}decision")


def _has_gap(
    lagrangian: Lagrangian, dual: int, objective: Objective, free_room: Annotated[Floats, "n_row"], verdict: Verdict
) -> Annotated[Bools, "n_hour"]:
    """A store that would gain by wasting energy makes the problem non-convex. Its directions are then kept."""
    gap, allowed = lagrangian.gap(dual, objective, free_room)
    has_gap = ~(gap <= allowed)
    if not has_gap.any() or not lagrangian.charges.has_kink.any():
        return has_gap
    gap, allowed = lagrangian.gap(dual, objective, free_room, keeps_sides=True)
    still_has_gap = ~(gap <= allowed)
    if (has_gap & ~still_has_gap).any():
        verdict.skip("that no store would do better by charging in other hours: the rest is proven given those hours")
    return still_has_gap


def _free_room(flows: RepairFlows, lagrangian: Lagrangian, verdict: Verdict) -> Annotated[Floats, "n_row"]:
    """The room to its limit that does not count against the repair, in the row's own units.

    Margins from samples are taken as they stand. So is what an iteration stops short by, but its cost is named.
    """
    task, repair, rows = flows.task, flows.repair, flows.repair.rows
    if not repair.has_margins:
        margin = np.zeros(len(rows))
    elif task.belief.samples is None:
        margin = np.nan_to_num(flows.figures.fixed_margin / lagrangian.level_per_unit)
    else:
        margin = np.where(rows.is_monitored, np.inf, 0.0)
    if task.is_linear:
        return margin

    # After an outage a unit's bound is a row like any other, which the iteration aims inside.
    is_iterated = rows.is_monitored | (rows.stage == AFTER_MOVES)
    stopped_short = np.maximum(-lagrangian.excess - margin, 0.0)
    cost = np.nan_to_num(repair.duals[PRICE] * stopped_short)[is_iterated].sum()
    verdict.stopped_short[repair.name] = float(cost) * task.case.step_h
    return np.where(is_iterated, np.inf, 0.0)


def check_conflicts(
    flows: RepairFlows,
    lagrangian: Lagrangian,
    violations: Violations,
    is_provable: Annotated[Bools, "n_hour"],
    verdict: Verdict,
) -> None:
    """The weights are the prices of the least overload, in which one MW over any limit costs 1.

    Where they leave no gap, no moves lessen the weighted overload. If that is above zero, none keep every limit.
    """
    task, repair = flows.task, flows.repair
    place = f"{repair.title}decision"
    # Rows that are corrected in turn stop near their limits, and not on them.
    free_room = np.full(len(repair.rows), 0.0 if task.is_linear else np.inf)
    has_gap = _has_gap(lagrangian, WEIGHT, Objective.of_overload(task), free_room, verdict)
    has_overload = _weighted_overload(flows, lagrangian) > 0

    if not repair.is_published:
        # A proof keeps the weights of an hour that holds, as when a coupling ties it to one that does not.
        verdict.hours(is_provable & ~violations.surely & has_gap, "its conflict weights prove nothing", place)
    needs_proof = violations.surely & is_provable
    if not task.is_linear:
        if (needs_proof & ~has_overload).any():
            verdict.skip("that an overload is unavoidable, where the repair's iteration ended without settling")
        needs_proof &= has_overload
    what = "the conflict weights do not prove the overload unavoidable"
    verdict.hours(needs_proof & (has_gap | ~has_overload), what, place)
    if task.is_linear and needs_proof.any():
        is_miscounted = _miscounted_hours(flows, lagrangian, violations, verdict)
        verdict.hours(needs_proof & is_miscounted, "the conflict weights do not count each overload once", place)


def _weighted_overload(flows: RepairFlows, lagrangian: Lagrangian) -> Annotated[Floats, "n_hour"]:
    repair, balances = flows.repair, flows.repair.balances
    of_limits = np.nan_to_num(repair.duals[WEIGHT] * lagrangian.excess)
    surplus_mw = repair.networks.islands.surplus_mw(repair.moves)[balances.element]
    of_balances = -repair.balance_duals[WEIGHT] * surplus_mw * (balances.contingency < 0)
    return repair.rows.by_hour(of_limits) + balances.by_hour(of_balances)


def _miscounted_hours(
    flows: RepairFlows, lagrangian: Lagrangian, violations: Violations, verdict: Verdict
) -> Annotated[Bools, "n_hour"]:
    """Over a limit's networks and contingencies the weights add up to at most 1, and to 1 where it is overloaded."""
    task, rows, tight = flows.task, flows.repair.rows, flows.tight
    shape = task.n_hour, task.n_stage, len(SIDES), task.limits.count

    own = rows[rows.is_monitored]
    listed = np.ravel_multi_index((own.hour, own.stage, side_position(own.side), own.element), shape)
    pair, stage, side, limit = (tight[name][violations.is_overloaded] for name in ("pair", "stage", "side", "element"))
    hour = flows.repair.networks.hour[pair]
    overloaded = np.ravel_multi_index((hour, stage, side_position(side), limit), shape)

    cells = np.union1d(listed, overloaded)
    weight = lagrangian.per_level(WEIGHT)[rows.is_monitored]
    total = sum_by(np.searchsorted(cells, listed), weight, len(cells))
    hour_of_cell, stage_of_cell, _, _ = np.unravel_index(cells, shape)
    is_overcounted = total > 1 + TOLERANCE
    is_undercounted = np.isin(cells, overloaded) & (total < 1 - TOLERANCE)

    # Once an hour is proven infeasible, the repair seeks no curative moves for its other outages.
    is_after_moves = stage_of_cell == AFTER_MOVES
    if (is_undercounted & is_after_moves).any():
        verdict.skip("that the overloads after curative moves are the least, in an hour that is infeasible anyway")
    is_miscounted = is_overcounted | (is_undercounted & ~is_after_moves)
    return marked(hour_of_cell[is_miscounted], task.n_hour)
