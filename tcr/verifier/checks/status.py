"""The `status`, `moves`, `step_h` and `ac_check` of `decisions`."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.model.tables.decisions import STATUSES
from tcr.verifier.axes import INTACT
from tcr.verifier.checks.feasibility import Violations
from tcr.verifier.checks.setpoints import by_unit
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import marked
from tcr.verifier.tolerances import TOLERANCE, differs
from tcr.verifier.verdict import Verdict


def check_status(
    decisions: pd.DataFrame, flows: RepairFlows, violations: Violations, is_withheld: Bools, verdict: Verdict
) -> None:
    task, repair = flows.task, flows.repair
    status = decisions["status"].to_numpy(object)
    is_infeasible = status == "infeasible"
    verdict.hours(~np.isin(status, STATUSES), "there is no such status")
    violations.report(verdict, is_certified=~is_infeasible)
    verdict.hours(is_infeasible & ~violations.possibly, "the status is infeasible but nothing is broken")

    has_moves = repair.moves.any(axis=1) | marked(repair.curative.hour, task.n_hour) | task.switching.is_active
    verdict.hours((status == "unchanged") & has_moves, "the status is unchanged but a unit was moved")
    verdict.hours((status == "repaired") & ~has_moves, "the status is repaired but nothing was moved")
    n_moved = np.count_nonzero(by_unit(task, abs(repair.moves)), axis=1)
    verdict.hours(differs(decisions["moves"], n_moved), "moves is not the number of units moved")
    verdict.hours(differs(decisions["step_h"], task.case.step_h), "step_h is not the length of the interval")

    _check_margins_kept(decisions, flows, is_withheld, verdict)
    is_right = _has_right_ac_check(decisions, flows, violations)
    verdict.hours(~is_right, "ac_check is not what the AC flow gives")


def _check_margins_kept(decisions: pd.DataFrame, flows: RepairFlows, is_withheld: Bools, verdict: Verdict) -> None:
    task, tight = flows.task, flows.tight
    status = decisions["status"].to_numpy(object)
    is_reduced = status == "reduced_margin"
    claims_full_margins = ~is_reduced & (status != "infeasible")
    if task.belief.samples is not None:
        is_riskier = decisions["risk"].to_numpy(float) > task.case.settings.risk
        verdict.hours(claims_full_margins & is_riskier, "the status promises more than the stated risk")
        verdict.hours(is_reduced & ~is_riskier, "the status is reduced_margin but the risk is as asked")
        return
    margin_lost = tight["level"] - (tight["bound"] - tight["fixed_margin"])
    surely_lost = flows.hours_with(margin_lost > 2 * TOLERANCE + task.noise)
    verdict.hours(claims_full_margins & surely_lost, "the status promises margins that are not kept")
    if task.is_linear:
        all_are_kept = ~flows.hours_with(margin_lost > 0)
        verdict.hours(is_reduced & all_are_kept & ~is_withheld, "the status is reduced_margin but all are kept")


def _has_right_ac_check(
    decisions: pd.DataFrame, flows: RepairFlows, violations: Violations
) -> Annotated[Bools, "n_hour"]:
    task, ac_check = flows.task, decisions["ac_check"].to_numpy(object)
    if task.case.physics != "ac":
        return ac_check == "not_run"
    # Version 1 ran no AC flow after an outage.
    is_ac_flow = (flows.tight["stage"] == INTACT) | (task.version > 1)
    may_pass = ~flows.hours_with(violations.is_overloaded & is_ac_flow)
    may_fail = flows.hours_with(violations.may_be_overloaded & is_ac_flow)
    may_fail &= decisions["status"].to_numpy(object) == "infeasible"
    is_right_if_solved = ((ac_check == "passed") & may_pass) | ((ac_check == "failed") & may_fail)
    return np.where(flows.has_diverged, ac_check == "diverged", is_right_if_solved)
