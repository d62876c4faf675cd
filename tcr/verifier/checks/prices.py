"""The prices that the proofs do not use, since they repeat others or follow from them."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.axes import INTACT, N_DUAL, PRICE, WEIGHT
from tcr.verifier.flows import RepairFlows
from tcr.verifier.lagrangian import Lagrangian, Objective
from tcr.verifier.tolerances import SOLVER, differs
from tcr.verifier.verdict import Verdict


def check_derived_prices(flows: RepairFlows, lagrangian: Lagrangian, verdict: Verdict) -> None:
    task, repair, rows = flows.task, flows.repair, flows.repair.rows
    due = repair.duals.copy()
    due[:, rows.is_divergence] = 0.0
    due[:, rows.is_balance] = abs(_balance_duals(flows)[:, rows.element[rows.is_balance]])

    # The price of a bound that the start lies beyond is what the move costs at the margin, less what it gains.
    is_bound = rows.is_bound & (rows.stage == INTACT) & ~flows.has_diverged[rows.hour]
    cell = rows.hour[is_bound], rows.element[is_bound]
    marginal_cost = Objective.of_cost(task).preventive.marginal(repair.moves)[cell]
    gain = rows.side[is_bound] * lagrangian.charges.slope_at(PRICE, repair.moves)[cell]
    due[PRICE, is_bound] = np.maximum(marginal_cost - gain, 0.0)
    due[WEIGHT, is_bound] = 0.0

    allowance = SOLVER * (1 + rows.by_hour(lagrangian.per_level(PRICE)))
    is_wrong = differs(repair.duals, due, allowance[rows.hour])
    rows.report(verdict, is_wrong[PRICE] | is_wrong[WEIGHT], "its price does not follow from the others")

    for coupling in task.couplings:
        is_own = coupling.owns(rows.kind)
        coupling.check_echoes(rows[is_own], repair.duals[:, is_own], verdict)


def check_idle_weights(flows: RepairFlows, is_infeasible: Annotated[Bools, "n_hour"], verdict: Verdict) -> None:
    """Only a coupling keeps its weight outside the infeasible hour."""
    repair = flows.repair
    for rows, duals in ((repair.balances, repair.balance_duals), (repair.rows, repair.duals)):
        is_idle = (duals[WEIGHT] != 0) & ~is_infeasible[rows.hour] & ~rows.is_coupling
        rows.report(verdict, is_idle, "it has a conflict weight in an hour with no conflict")


def _balance_duals(flows: RepairFlows) -> Annotated[Floats, "n_dual n_balance"]:
    repair, rows = flows.repair, flows.repair.balances
    duals = np.zeros((N_DUAL, len(repair.networks.islands)))
    is_preventive = rows.contingency < 0
    duals[:, rows.element[is_preventive]] = repair.balance_duals[:, is_preventive]
    return duals
