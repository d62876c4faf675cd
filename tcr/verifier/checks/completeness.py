"""That `constraints`, `loadings` and `balances` lack no row, and have none that is not due."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.verifier.axes import INTACT
from tcr.verifier.flows import RepairFlows, RowFigures
from tcr.verifier.grouping import GrowingTable, keys, marked
from tcr.verifier.rows import StatedRows
from tcr.verifier.tolerances import SOLVER, TOLERANCE
from tcr.verifier.verdict import Verdict

_LIMIT = ["pair", "stage", "side", "element"]
_MISSING = "a row of constraints is missing or should not be there"


def check_complete(flows: RepairFlows, candidate: RepairFlows, verdict: Verdict) -> None:
    require_worst_rows(flows, flows.tight, flows.figures, -TOLERANCE, "constraints", verdict)
    _require_bounds(flows, verdict)
    _require_couplings(flows, verdict)
    _require_imbalances(flows, verdict)
    _require_loadings(flows, candidate, verdict)
    _require_balance_prices(flows, verdict)


def require_worst_rows(
    flows: RepairFlows,
    tight: GrowingTable,
    figures: RowFigures,
    beyond: float,
    table: str,
    verdict: Verdict,
    *,
    intact_only: bool = False,
) -> None:
    """Each of the `tight` limits that is passed by more than `beyond` has a row that is as bad as its worst."""
    rows, noise = figures.rows, flows.task.noise
    is_due = tight["level"] - tight["bound"] > beyond + noise
    if not is_due.any():
        return
    listed = pd.Series(figures.level, keys(*(getattr(rows, name) for name in _LIMIT)))
    worst_listed = listed[rows.is_monitored].groupby(level=list(range(len(_LIMIT)))).max()
    listed_level = worst_listed.reindex(keys(*(tight[name] for name in _LIMIT))).to_numpy(float)
    is_listed = listed_level >= tight["level"] - TOLERANCE - noise

    hour = flows.repair.networks.hour[tight["pair"]]
    # An AC flow with no solution leaves its hour's rows as the last one with a solution had them.
    is_missing = is_due & ~is_listed & ~flows.has_diverged[hour]
    if intact_only or flows.contingencies is not None:
        is_missing &= tight["stage"] == INTACT
    verdict.rows(is_missing, hour, lambda row: flows.tight_name(row, tight), f"it is missing from {table}")


def _require_bounds(flows: RepairFlows, verdict: Verdict) -> None:
    """A bound has a row where the start lies beyond it."""
    task, all_rows = flows.task, flows.repair.rows
    rows = all_rows[all_rows.is_bound & (all_rows.stage == INTACT)]
    listed_side = np.zeros(task.start.shape, int)
    np.add.at(listed_side, (rows.hour, rows.element), rows.side)
    starts_above, starts_below = task.upper < 0, task.lower > 0
    verdict.cells(listed_side != starts_above.astype(int) - starts_below, task.control_names, _MISSING)


def _require_couplings(flows: RepairFlows, verdict: Verdict) -> None:
    """A coupling has a row where it is broken."""
    repair, rows = flows.repair, flows.repair.rows
    for coupling in flows.task.couplings:
        is_missing = coupling.excess(repair.moves) > TOLERANCE + SOLVER
        is_own = rows.kind == coupling.name
        is_missing[rows.hour[is_own], rows.element[is_own]] = False
        verdict.cells(is_missing, coupling.names, _MISSING)


def _require_imbalances(flows: RepairFlows, verdict: Verdict) -> None:
    """An island has a row where its setpoints or its candidate are off balance, in the first network that has it."""
    repair, rows, islands = flows.repair, flows.repair.rows, flows.repair.networks.islands
    listed_side = np.zeros(len(islands))
    listed_side[rows.element[rows.is_balance]] = rows.side[rows.is_balance]

    surplus_mw = islands.surplus_mw(repair.moves)
    is_unbalanced = abs(surplus_mw) > TOLERANCE
    side = np.sign(np.where(is_unbalanced, surplus_mw, -islands.shortfall_mw))
    is_repeated = keys(islands.hour, islands.equation).duplicated()
    is_borderline = abs(abs(surplus_mw) - TOLERANCE) <= SOLVER
    is_wrong = listed_side != np.where(is_repeated, 0, side)
    verdict.rows(is_wrong & ~is_borderline, islands.hour, islands.name, _MISSING)


def _require_loadings(flows: RepairFlows, candidate: RepairFlows, verdict: Verdict) -> None:
    """It holds each monitored row of `constraints`, and the worst row of each limit that the candidate broke."""
    constraints, repaired = flows.repair.rows, flows.other_figures["loadings"]
    loadings, before = repaired.rows, candidate.other_figures["loadings"]
    constraint_keys, loading_keys = _row_keys(constraints), _row_keys(loadings)
    is_missing = constraints.is_monitored & ~constraint_keys.isin(loading_keys)
    constraints.report(verdict, is_missing, "it is missing from loadings")

    was_within = (before.level < repaired.bound - flows.task.noise) & ~repaired.has_unstated_start
    loadings.report(verdict, was_within & ~loading_keys.isin(constraint_keys), "it neither binds nor was overloaded")
    require_worst_rows(candidate, candidate.tight, before, TOLERANCE, "loadings", verdict)


def _require_balance_prices(flows: RepairFlows, verdict: Verdict) -> None:
    rows, islands = flows.repair.balances, flows.repair.networks.islands
    has_price = marked(rows.element[rows.contingency < 0], len(islands))
    ids = islands.bus_ids[islands.reference]
    verdict.rows(~has_price, islands.hour, lambda row: f"balances, island {ids[row]}", "it has no price")


def _row_keys(rows: StatedRows) -> pd.MultiIndex:
    return keys(rows.is_monitored, rows.contingency, rows.pair, rows.stage, rows.side, rows.element)
