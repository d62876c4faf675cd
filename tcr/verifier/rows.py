"""The rows of a table of limits or prices, each placed in the task."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.schedule import positions
from tcr.model.tables import constraints
from tcr.verifier.couplings import COUPLINGS
from tcr.verifier.grouping import keys, sum_by
from tcr.verifier.hourly import HourlyNetworks
from tcr.verifier.limits import LIMIT_KINDS
from tcr.verifier.verdict import Verdict

# The kinds of row that bound one control, as `Controls.bound_kind` names them.
BOUND_KINDS = ("unit_p", "unit_q", "shifter", "link")
# No side or topology has this number.
_UNREADABLE = -2


@dataclass(frozen=True, eq=False)
class StatedRows:
    """Those rows of a `table` that name a limit of the task.

    Attributes:
        element: a monitored limit, the control of a bound, a place among a coupling's units, or an island's balance.
        contingency: its position, or -1 for none.
        is_monitored: whether it is a limit on the state of the grid.
        title: what opens the name of each row in a fault.
    """

    table: pd.DataFrame
    hour: Annotated[Ints, "n_row"]
    pair: Annotated[Ints, "n_row"]
    kind: Annotated[np.ndarray, "n_row"]
    element: Annotated[Ints, "n_row"]
    contingency: Annotated[Ints, "n_row"]
    stage: Annotated[Ints, "n_row"]
    side: Annotated[Ints, "n_row"]
    is_monitored: Annotated[Bools, "n_row"]
    is_bound: Annotated[Bools, "n_row"]
    is_coupling: Annotated[Bools, "n_row"]
    title: str
    n_hour: int

    def __getitem__(self, chosen: Bools) -> StatedRows:
        by_row = [each.name for each in fields(self) if each.name not in ("title", "n_hour")]
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_row})

    def __len__(self) -> int:
        return len(self.hour)

    def column(self, name: str) -> Annotated[Floats, "n_row"]:
        return self.table[name].to_numpy(float)

    @property
    def is_balance(self) -> Annotated[Bools, "n_row"]:
        return self.kind == "balance"

    @property
    def is_divergence(self) -> Annotated[Bools, "n_row"]:
        """The rows that mark an AC flow with no solution."""
        return self.kind == "ac_flow"

    def of_limits(self, by_limit: Annotated[np.ndarray, "n_limit"], other: object) -> Annotated[np.ndarray, "n_row"]:
        """Each monitored row's entry of `by_limit`, and `other` for the rest."""
        by_row = np.full(len(self), other, by_limit.dtype)
        by_row[self.is_monitored] = by_limit[self.element[self.is_monitored]]
        return by_row

    def by_hour(self, values: Annotated[np.ndarray, "n_row"]) -> Annotated[Floats, "n_hour"]:
        return sum_by(self.hour, values, self.n_hour)

    def report(self, verdict: Verdict, faulty: Annotated[Bools, "n_row"], what: str) -> None:
        def place(row: int) -> str:
            stated = self.table.iloc[row]
            return self.title + limit_name(stated["kind"], stated["id"], stated["contingency"], stated["after_moves"])

        verdict.rows(faulty, self.hour, place, what)


def read_rows(table: pd.DataFrame, networks: HourlyNetworks, verdict: Verdict, title: str = "") -> StatedRows:
    """A row that names no limit, or the same as another, is a fault and is left out."""
    rows = _placed(table, networks, title)
    exists = _exists(rows, networks)
    key = keys(rows.kind, rows.pair, rows.element, rows.contingency, rows.stage, rows.side)
    is_repeated = exists & key.duplicated()
    rows.report(verdict, ~exists, "no such limit exists")
    rows.report(verdict, is_repeated, "it stands more than once")
    is_kept = exists & ~is_repeated
    return rows if is_kept.all() else rows[is_kept]


def require_every_kind() -> None:
    """A kind of limit that only the repair knows would go unchecked in every hour in which it has no row."""
    known = {"balance", "ac_flow", *BOUND_KINDS}
    known |= {kind.name for kind in LIMIT_KINDS}
    known |= {name for coupling in COUPLINGS for name in (coupling.name, *coupling.echoes)}
    if unknown := sorted(set(constraints.LIMIT_KINDS) - known):
        raise NotImplementedError(f"the verifier does not know limits of the kind {', '.join(unknown)}")


def limit_name(kind: str, name: str, contingency: str | None, after_moves: bool) -> str:
    if pd.isna(contingency):
        return f"{kind} limit {name}"
    return f"{kind} limit {name} after the outage of {contingency}" + " and its curative moves" * bool(after_moves)


def _placed(table: pd.DataFrame, networks: HourlyNetworks, title: str) -> StatedRows:
    """Every row, with -1 for what it does not name rightly."""
    task, network = networks.task, networks.network
    kind, ids = table["kind"].to_numpy(object), table["id"]
    hour = task.hours_of(table)
    pair = networks.pair(hour, _whole_numbers(table["topology"]))

    element = task.limits.locate(kind, ids)
    is_monitored = element >= 0

    is_bound = np.isin(kind, BOUND_KINDS)
    element[is_bound] = task.locate_controls(task.controls.bound_kind, kind[is_bound], ids[is_bound].to_numpy(object))

    is_coupling = np.zeros(len(table), bool)
    for coupling in task.couplings:
        own = coupling.owns(kind)
        element[own] = positions(ids[own], network.units.index[coupling.units])
        is_coupling |= own

    is_balance = kind == "balance"
    if is_balance.any():
        reference = positions(ids[is_balance], network.buses.index)
        element[is_balance] = networks.islands.locate(pair[is_balance], reference)

    element[(kind == "ac_flow") & (ids.to_numpy(object) == "diverged")] = 0

    is_after_outage = table["contingency"].notna().to_numpy()
    is_after_moves = table["after_moves"].eq(True).to_numpy()
    return StatedRows(
        table=table,
        hour=hour,
        pair=pair,
        kind=kind,
        element=element,
        contingency=positions(table["contingency"], task.contingency_names),
        stage=is_after_outage.astype(int) + is_after_moves,
        side=_whole_numbers(table["side"]),
        is_monitored=is_monitored,
        is_bound=is_bound,
        is_coupling=is_coupling,
        title=title,
        n_hour=task.n_hour,
    )


def _exists(rows: StatedRows, networks: HourlyNetworks) -> Annotated[Bools, "n_row"]:
    has_curative_moves = networks.task.has_curative_moves
    is_after_outage = rows.table["contingency"].notna().to_numpy()
    is_after_moves = rows.table["after_moves"].eq(True).to_numpy()
    is_named = (rows.element >= 0) & (rows.pair >= 0)

    # The price of a balance has a sign of its own, and no side.
    is_balance_price = rows.is_balance & (rows.side == 0)
    has_side = (abs(rows.side) == 1) | is_balance_price
    has_side &= ~rows.is_divergence | (rows.side == 1)

    is_curative_bound = (rows.kind == "unit_p") & is_after_moves
    is_curative_balance = is_balance_price & ~is_after_moves
    is_of_curative_moves = (is_curative_bound | is_curative_balance) & has_curative_moves
    holds_after_outage = rows.is_monitored | rows.is_divergence | is_of_curative_moves
    has_stage = np.where(is_after_outage, (rows.contingency >= 0) & holds_after_outage, ~is_after_moves)
    has_stage &= has_curative_moves | ~is_after_moves

    # A bound or a coupling holds for the whole interval, and stands with its first network.
    is_for_whole_hour = rows.is_bound | rows.is_coupling
    has_topology = ~is_for_whole_hour | (networks.order[rows.pair] == 0)
    return is_named & has_side & has_stage & has_topology


def _whole_numbers(column: pd.Series) -> Ints:
    return np.nan_to_num(column.to_numpy(float), nan=_UNREADABLE).astype(int)
