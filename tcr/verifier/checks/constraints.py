"""The figures in each row of `constraints` and `loadings`."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.verifier.axes import AFTER_MOVES
from tcr.verifier.flows import RepairFlows, RowFigures
from tcr.verifier.lagrangian import Lagrangian
from tcr.verifier.tolerances import SOLVER, TOLERANCE, differs
from tcr.verifier.verdict import Verdict


class DueFigures:
    """What each row of a table should say, signed and in the row's own units.

    NaN is a figure that cannot be known, and `allowance` is how far a value may be off. A row that `is_symmetric`
    states its limit as a size.
    """

    def __init__(self, repaired: RowFigures, candidate: RowFigures, noise: float) -> None:
        self.figures, self.rows = repaired, repaired.rows
        self.value: Annotated[Floats, "n_row"] = repaired.as_stated(repaired.level)
        self.value_before: Annotated[Floats, "n_row"] = candidate.as_stated(candidate.level)
        self.limit: Annotated[Floats, "n_row"] = repaired.as_stated(repaired.bound)
        self.nominal_limit: Annotated[Floats, "n_row"] = repaired.as_stated(repaired.nominal_bound)
        self.allowance = np.where(self.rows.is_monitored, noise / repaired.level_per_unit, SOLVER)
        self.is_symmetric = repaired.is_symmetric.copy()

    @property
    def sign(self) -> Annotated[Floats, "n_row"]:
        """What turns a signed limit into the stated one, and back."""
        return np.where(self.is_symmetric, self.rows.side, 1.0)

    def enter(self, own: Bools, *, before: Floats | float, value: Floats | float, limit: Floats | float) -> None:
        self.value_before[own] = before
        self.value[own] = value
        self.limit[own] = limit
        self.nominal_limit[own] = limit

    def check(self, verdict: Verdict) -> Annotated[Bools, "n_row"]:
        """Check the columns that both tables have. Returns the rows whose value is wrong."""
        rows, figures = self.rows, self.figures
        rows.report(verdict, rows.is_monitored & ~figures.applies, "no such limit exists")
        stated, limit = rows.column("limit"), self.sign * self.limit
        may_be_lower = figures.has_unstated_start & (stated < limit)
        rows.report(verdict, _is_wrong(stated, limit) & ~may_be_lower, "its limit is not the calibrated model's")
        is_wrong = _is_wrong(rows.column("value_before"), self.value_before, self.allowance)
        rows.report(verdict, is_wrong, "its value_before is not the candidate's")
        is_wrong = _is_wrong(rows.column("value"), self.value, self.allowance)
        rows.report(verdict, is_wrong, "its value is not what the setpoints cause")
        return is_wrong


def check_constraints(flows: RepairFlows, candidate: RepairFlows, lagrangian: Lagrangian, verdict: Verdict) -> None:
    task, rows = flows.task, flows.repair.rows
    due = DueFigures(flows.figures, candidate.other_figures["constraints"], task.noise)
    _enter_bounds(due, flows)
    _enter_couplings(due, flows)
    _enter_balances(due, flows)
    due.enter(rows.is_divergence, before=0.0, value=0.0, limit=0.0)

    has_wrong_value = due.check(verdict)
    for coupling in task.couplings:
        is_own = coupling.owns(rows.kind)
        rows.report(verdict, is_own & has_wrong_value, coupling.misstated)
        if np.isnan(due.value[is_own]).any():
            verdict.skip(coupling.unknown)
    is_wrong = _is_wrong(rows.column("nominal_limit"), due.sign * due.nominal_limit)
    rows.report(verdict, is_wrong, "its nominal_limit is not the nominal model's")
    evidence = rows.of_limits(task.limits.evidence(), "unverified")
    rows.report(verdict, rows.table["evidence"].to_numpy(object) != evidence, "its evidence is wrong")
    _check_derived_columns(flows, due.sign, lagrangian, verdict)


def check_loadings(flows: RepairFlows, candidate: RepairFlows, verdict: Verdict) -> None:
    repaired = flows.other_figures["loadings"]
    repaired.rows.report(verdict, ~repaired.rows.is_monitored, "no such limit exists")
    DueFigures(repaired, candidate.other_figures["loadings"], flows.task.noise).check(verdict)


def _enter_bounds(due: DueFigures, flows: RepairFlows) -> None:
    task, repair = flows.task, flows.repair
    rows = repair.rows[repair.rows.is_bound]
    cell = rows.hour, rows.element
    start = task.start[cell]
    value = start + repair.moves[cell] + repair.curative.of(rows.hour, rows.contingency, rows.element)
    # After an outage a unit's bound is a row, which allows for a rounded candidate as its moves do.
    is_after_moves = rows.stage == AFTER_MOVES
    highest = np.where(is_after_moves, start + task.upper[cell], task.highest[cell])
    lowest = np.where(is_after_moves, start + task.lower[cell], task.lowest[cell])
    due.enter(repair.rows.is_bound, before=start, value=value, limit=np.where(rows.side > 0, highest, lowest))


def _enter_couplings(due: DueFigures, flows: RepairFlows) -> None:
    repair = flows.repair
    for coupling in flows.task.couplings:
        is_own = coupling.owns(repair.rows.kind)
        rows = repair.rows[is_own]
        before = coupling.row_values(rows, np.zeros(repair.moves.shape))
        value = coupling.row_values(rows, repair.moves)
        due.enter(is_own, before=before, value=value, limit=coupling.row_limits(rows))
        due.is_symmetric[is_own] = coupling.is_symmetric


def _enter_balances(due: DueFigures, flows: RepairFlows) -> None:
    repair, islands = flows.repair, flows.repair.networks.islands
    is_own = repair.rows.is_balance
    balance = repair.rows.element[is_own]
    before_mw = islands.generation_mw[balance]
    target_mw = before_mw + islands.shortfall_mw[balance]
    value_mw = target_mw + islands.surplus_mw(repair.moves)[balance]
    due.enter(is_own, before=before_mw, value=value_mw, limit=target_mw)


def _check_derived_columns(
    flows: RepairFlows, sign: Annotated[Floats, "n_row"], lagrangian: Lagrangian, verdict: Verdict
) -> None:
    """These follow from the limit and the values, and are held to them as stated."""
    rows = flows.repair.rows
    limit, margin = sign * rows.column("limit"), rows.column("margin")
    excess = rows.side * (rows.column("value") - limit)
    excess_before = rows.side * (rows.column("value_before") - limit)
    tolerance = TOLERANCE / np.nan_to_num(lagrangian.level_per_unit, nan=1.0)

    room = np.where(rows.is_monitored, np.maximum(-excess, 0.0), 0.0)
    rows.report(verdict, differs(margin, room, tolerance), "its margin is not the room left to its limit")
    violation = np.maximum(excess_before + margin, 0.0)
    rows.report(verdict, differs(rows.column("violation_before"), violation), "its violation_before is wrong")
    is_echo = np.isin(rows.kind, [name for coupling in flows.task.couplings for name in coupling.echoes])
    overload = np.maximum(excess, 0.0) * ~is_echo
    rows.report(verdict, differs(rows.column("overload"), overload, 2 * tolerance), "its overload is wrong")


def _is_wrong(stated: Floats, due: Floats, allowance: Floats | float = 0.0) -> Bools:
    return np.isnan(stated) | (differs(stated, due, allowance) & ~np.isnan(due))
