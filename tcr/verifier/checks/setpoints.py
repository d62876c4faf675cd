"""Every column of `setpoints`."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.model.schedule import positions
from tcr.verifier.axes import WEIGHT
from tcr.verifier.couplings import COUPLINGS
from tcr.verifier.flows import RepairFlows
from tcr.verifier.lagrangian import Lagrangian
from tcr.verifier.task import SETPOINT_KINDS, Task
from tcr.verifier.tolerances import DROPPED, SOLVER, TOLERANCE, differs
from tcr.verifier.verdict import Verdict

# A smaller relief is stated as none.
LEAST_RELIEF = 1e3 * DROPPED


def check_setpoints(
    setpoints: pd.DataFrame,
    flows: RepairFlows,
    lagrangian: Lagrangian,
    is_infeasible: Annotated[Bools, "n_hour"],
    verdict: Verdict,
) -> None:
    task, moves = flows.task, flows.repair.moves
    hour = task.hours_of(setpoints)
    unit = positions(setpoints["unit"], task.case.network.units.index)
    cell = hour, unit

    def report(faulty: Bools, what: str) -> None:
        verdict.rows(faulty, hour, lambda row: task.control_names[unit[row]], what)

    delta_mvar = by_unit(task, moves, ("q_mvar",))[cell]
    has_wrong_delta = differs(setpoints["delta_p_mw"], moves[cell]) | differs(setpoints["delta_q_mvar"], delta_mvar)
    report(has_wrong_delta, "its setpoint is not the candidate plus its stated move")
    q_mvar = task.schedule.candidate_mvar[cell] + delta_mvar
    report(differs(setpoints["q_mvar"], q_mvar), "its Mvar are not the candidate's")

    cost = by_unit(task, task.costs(moves))[cell]
    report(differs(setpoints["cost"], cost, cost_of_rounding(task)[hour]), "its cost is not its move times its price")

    lowest, highest = task.lowest[cell], task.highest[cell]
    has_wrong_bounds = differs(setpoints["p_min_mw"], lowest) | differs(setpoints["p_max_mw"], highest)
    report(has_wrong_bounds, "its bounds are wrong")
    p_mw = setpoints["p_mw"].to_numpy(float)
    is_at_min = p_mw <= lowest + TOLERANCE
    is_at_max = p_mw >= highest - TOLERANCE
    at_bound = np.select([is_at_min & is_at_max, is_at_min, is_at_max], ["fixed", "min", "max"], "")
    report(setpoints["at_bound"].to_numpy(object) != at_bound, "its at_bound is wrong")

    for column in (coupling.stated_as for coupling in COUPLINGS if coupling.stated_as):
        due = np.full((task.n_hour, task.n_unit), np.nan)
        for coupling in task.couplings:
            if coupling.stated_as == column:
                due[:, coupling.units] = coupling.values(moves)
        report(differs(setpoints[column], due[cell], SOLVER), f"its {column} is not what the setpoints leave")

    relief = abs(lagrangian.charges.slope_at(WEIGHT, moves)[cell]) * is_infeasible[hour]
    total_weight = flows.repair.rows.by_hour(lagrangian.per_level(WEIGHT))
    allowance = (LEAST_RELIEF + SOLVER * total_weight) * is_infeasible
    has_wrong_relief = differs(setpoints["relief"], relief, allowance[hour]) & ~np.isnan(relief)
    report(has_wrong_relief, "its relief does not follow from the conflict weights")


def by_unit(
    task: Task, by_control: Annotated[Floats, "n_hour n_control"], kinds: tuple[str, ...] = SETPOINT_KINDS
) -> Annotated[Floats, "n_hour n_unit"]:
    """The sum over each unit's controls of these kinds."""
    total = np.zeros((task.n_hour, task.n_unit))
    for kind in kinds:
        if len(controls := task.controls.of_kind(kind)):
            total += by_control[:, controls]
    return total


def cost_of_rounding(task: Task) -> Annotated[Floats, "n_hour"]:
    """What the rounding in a setpoint less its candidate may cost."""
    rounding = 4 * np.finfo(float).eps * abs(task.start)
    return (rounding * task.cost_curves.dearest).sum(axis=1)
