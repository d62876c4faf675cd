"""What to do in each hour: the `decisions`, the units' `setpoints`, and the other `actions`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.certificate.costs import cost_columns
from tcr.certificate.ledger import Columns
from tcr.certificate.solution import LEAST_PRICE, Outcome, Solution, SwitchingPlan
from tcr.model.controls import Controls
from tcr.repair.problem import TOLERANCE

_AT_BOUND = np.array(["", "min", "max", "fixed"], object)
# The moves that `setpoints` states. Any other is a row of `actions`.
_SETPOINT_KINDS = ("p_mw", "q_mvar")


def decisions(outcome: Outcome) -> Columns:
    solution, limits = outcome.solution, outcome.solution.limits
    moved = _unit_totals(limits.grid.controls, abs(solution.preventive))
    return cost_columns(outcome) | {
        "time": limits.hours,
        "status": outcome.status,
        "risk": outcome.risk,
        "moves": np.count_nonzero(moved, axis=1),
        "ac_check": _ac_check(solution),
        "step_h": limits.grid.case.step_h,
        "samples": outcome.n_sample,
        "failed_samples": outcome.failed * ~outcome.infeasible,
        "planned_failures": outcome.planned * ~outcome.infeasible,
    }


def setpoints(outcome: Outcome) -> Columns:
    solution, limits = outcome.solution, outcome.solution.limits
    schedule, controls = limits.schedule, limits.grid.controls
    n_unit = len(limits.grid.network.units)
    _, p_min_mw, p_max_mw = (values[:, :n_unit] for values in controls.range(schedule))
    delta_mw = controls.by_unit(solution.preventive, "p_mw")
    delta_mvar = controls.by_unit(solution.preventive, "q_mvar")
    p_mw = schedule.candidate[:, :n_unit] + delta_mw
    is_at_min = p_mw <= p_min_mw + TOLERANCE
    is_at_max = p_mw >= p_max_mw - TOLERANCE

    relief = np.zeros(p_mw.shape)
    if outcome.infeasible.any():
        in_conflict = abs(solution.charges(solution.conflicts)[:, :n_unit])
        counts = outcome.infeasible[:, None] & (in_conflict > 1e3 * LEAST_PRICE)
        relief = np.where(counts, in_conflict, 0.0)
    return {
        "time": np.repeat(limits.hours, n_unit),
        "unit": np.tile(controls.ids[:n_unit], len(p_mw)),
        "p_mw": p_mw.ravel(),
        "q_mvar": (schedule.candidate_mvar + delta_mvar).ravel(),
        "delta_p_mw": delta_mw.ravel(),
        "delta_q_mvar": delta_mvar.ravel(),
        "cost": _unit_totals(controls, solution.preventive_costs()).ravel(),
        "p_min_mw": p_min_mw.ravel(),
        "p_max_mw": p_max_mw.ravel(),
        "at_bound": _AT_BOUND[(is_at_min + 2 * is_at_max).ravel()],
        "relief": relief.ravel(),
        "energy_mwh": coupled_values(solution, "energy_mwh").ravel(),
    }


def coupled_values(solution: Solution, column: str) -> Annotated[Floats, "n_hour n_unit"]:
    """The values of the coupling that is stated in this column of `setpoints`, and NaN for any other unit."""
    values = np.full((len(solution.moves), len(solution.limits.grid.network.units)), np.nan)
    for coupling in solution.space.couplings:
        if coupling.stated_as == column:
            values[:, coupling.control] = coupling.values(solution.moves)
    return values


def actions(solution: Solution) -> Iterator[Columns]:
    limits, moves, controls = solution.limits, solution.preventive, solution.limits.grid.controls
    is_action = ~np.isin(controls.kind, _SETPOINT_KINDS)
    if not is_action.any() and not solution.curative:
        return
    value = controls.range(limits.schedule).start + moves
    hour, control = cells = np.nonzero((moves != 0) & is_action)
    yield {
        "time": hour,
        "contingency": None,
        "kind": controls.kind[control],
        "id": controls.ids[control],
        "value": value[cells],
        "delta": moves[cells],
        "cost": solution.preventive_costs()[cells],
    }
    for rows in curative_rows(solution):
        setpoint_mw = value[rows["time"], rows["control"]]
        yield rows | {"value": setpoint_mw + rows["delta"], "cost": 0.0}


def switch_actions(plan: SwitchingPlan) -> Columns:
    hour, switch = cells = np.nonzero(plan.is_switched)
    was_closed = plan.switches.scheduled[cells]
    return {
        "time": hour,
        "contingency": None,
        "kind": "in_service",
        "id": plan.switches.ids.to_numpy(object)[switch],
        "value": np.where(was_closed, 0.0, 1.0),
        "delta": np.where(was_closed, -1.0, 1.0),
        "cost": plan.is_operated[cells] * plan.switches.price[switch],
    }


def curative_rows(solution: Solution) -> Iterator[Columns]:
    """For each outage, the units that move after it: their `control` and their `delta`."""
    grid = solution.limits.grid
    for contingency, curative_mw in sorted(solution.curative.items()):
        hour, unit = np.nonzero(curative_mw)
        control = grid.curative[unit]
        yield {
            "time": hour,
            "kind": "p_mw",
            "id": grid.controls.ids[control],
            "contingency": grid.contingency_names[contingency],
            "control": control,
            "delta": curative_mw[hour, unit],
        }


def _unit_totals(controls: Controls, values: Floats) -> Annotated[Floats, "n_hour n_unit"]:
    """Each unit's value for its MW and that for its Mvar, together."""
    return controls.by_unit(values, "p_mw") + controls.by_unit(values, "q_mvar")


def _ac_check(solution: Solution) -> np.ndarray | str:
    limits = solution.limits
    if limits.grid.case.physics != "ac":
        return "not_run"
    overloads = limits.exceeding(limits.hours, solution.moves, limits.limit + TOLERANCE)
    check = np.full(len(limits.hours), "passed", object)
    check[overloads.hour] = "failed"
    check[limits.diverged] = "diverged"
    return check
