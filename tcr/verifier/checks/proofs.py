"""The `limit` of a priced row of `proofs` is the bound that held, so the row lies on it."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.axes import PRICE
from tcr.verifier.flows import RepairFlows
from tcr.verifier.lagrangian import Lagrangian
from tcr.verifier.tolerances import EASED, TOLERANCE, differs
from tcr.verifier.verdict import Verdict


def check_proof_limits(flows: RepairFlows, lagrangian: Lagrangian, verdict: Verdict) -> None:
    task, rows = flows.task, flows.repair.rows
    stated = rows.column("limit")
    is_wrong = np.isnan(stated) | _has_wrong_monitored_limit(flows, lagrangian, stated)

    for coupling in task.couplings:
        is_own = rows.kind == coupling.name
        limit = coupling.row_limits(rows[is_own])
        is_wrong[is_own] |= differs(stated[is_own], abs(limit) if coupling.is_symmetric else limit)

    bounds = rows[rows.is_bound]
    cell = bounds.hour, bounds.element
    limit = task.start[cell] + np.where(bounds.side > 0, task.upper[cell], task.lower[cell])
    is_wrong[rows.is_bound] |= differs(bounds.column("limit"), limit, TOLERANCE)
    rows.report(verdict, is_wrong, "its limit is not the bound that held")


def _has_wrong_monitored_limit(
    flows: RepairFlows, lagrangian: Lagrangian, stated: Annotated[Floats, "n_row"]
) -> Annotated[Bools, "n_row"]:
    task, repair, figures, rows = flows.task, flows.repair, flows.figures, flows.repair.rows
    allowance = TOLERANCE + EASED + task.noise
    held_to = figures.as_level(np.where(figures.is_symmetric, rows.side * stated, stated))
    is_solved = ~flows.has_diverged[rows.hour]
    has_room = is_solved & (figures.level < held_to - allowance)
    is_beyond = is_solved & (figures.level > held_to + allowance)

    is_wrong = rows.is_monitored & ~figures.applies
    if task.is_linear:
        is_wrong |= is_beyond | (has_room & (repair.duals[PRICE] > 0))
    else:
        is_wrong |= is_beyond & (lagrangian.excess <= 0)
    if not repair.has_margins:
        keeps_a_margin = held_to < figures.bound - allowance
        is_wrong |= keeps_a_margin & ~figures.has_unstated_start
    return is_wrong
