"""The repairs that a certificate states: the published one, and those in `proofs`."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.certificates import Certificates, empty_table
from tcr.model.schedule import Pivot, positions
from tcr.verifier.axes import AFTER_MOVES, N_DUAL
from tcr.verifier.grouping import keys, no_positions
from tcr.verifier.hourly import HourlyNetworks
from tcr.verifier.rows import StatedRows, read_rows
from tcr.verifier.task import SETPOINT_KINDS, Task
from tcr.verifier.tolerances import differs
from tcr.verifier.verdict import Verdict


@dataclass(frozen=True, eq=False)
class CurativeMoves:
    """Each moves one `unit` by `move_mw` after one `contingency` in one `hour`."""

    hour: Annotated[Ints, "n_move"] = field(default_factory=no_positions)
    contingency: Annotated[Ints, "n_move"] = field(default_factory=no_positions)
    unit: Annotated[Ints, "n_move"] = field(default_factory=no_positions)
    move_mw: Annotated[Floats, "n_move"] = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.hour)

    def of(self, hour: Ints, contingency: Ints, unit: Ints) -> Floats:
        """The move for each hour, contingency and unit, which are broadcast together. It is zero if none is stated."""
        asked = np.broadcast_arrays(hour, contingency, unit)
        shape = asked[0].shape
        if not len(self) or not asked[0].size:
            return np.zeros(shape)
        stated = keys(self.hour, self.contingency, self.unit)
        row = stated.get_indexer(keys(*(each.ravel() for each in asked)))
        return np.where(row < 0, 0.0, self.move_mw[row]).reshape(shape)

    def after(self, contingency: int, hours: Ints, n_unit: int) -> Annotated[Floats, "n_hour n_unit"] | None:
        """The moves in the sorted `hours`, or None if there are none."""
        own = np.flatnonzero(self.contingency == contingency)
        if len(own):
            own = own[np.isin(self.hour[own], hours)]
        if not len(own):
            return None
        curative_mw = np.zeros((len(hours), n_unit))
        curative_mw[np.searchsorted(hours, self.hour[own]), self.unit[own]] = self.move_mw[own]
        return curative_mw


@dataclass(frozen=True, eq=False)
class StatedRepair:
    """A repair's moves, and the dual values of its `rows` and `balances`. Those of a balance have a sign."""

    name: str
    networks: HourlyNetworks
    moves: Annotated[Floats, "n_hour n_control"]
    curative: CurativeMoves
    rows: StatedRows
    duals: Annotated[Floats, "n_dual n_row"]
    balances: StatedRows
    balance_duals: Annotated[Floats, "n_dual n_balance_row"]

    @property
    def title(self) -> str:
        """What opens the place of a fault in it."""
        return self.rows.title

    @property
    def is_published(self) -> bool:
        return self.name == "published"

    @property
    def has_margins(self) -> bool:
        return self.name not in ("nominal", "congestion")

    @property
    def keeps_to_taps(self) -> bool:
        return self.name != "continuous"


def published_repair(certificates: Certificates, task: Task, verdict: Verdict) -> StatedRepair:
    """Its moves are the setpoints and actions themselves less the candidate, and not the changes stated beside them."""
    moves, actions = _setpoint_moves(certificates.setpoints, task), certificates.actions
    curative = _add_actions(moves, actions[actions["kind"] != "in_service"], task, verdict)
    rows = read_rows(certificates.constraints, task.calibrated, verdict)
    as_rows = certificates.balances.assign(
        kind="balance", id=certificates.balances["island"], after_moves=False, side=0
    )
    balances = read_rows(as_rows, task.calibrated, verdict, "balances, ")
    duals = _duals(rows, "shadow_price", verdict)
    balance_duals = _duals(balances, "price", verdict)
    return StatedRepair("published", task.calibrated, moves, curative, rows, duals, balances, balance_duals)


def proof_repairs(certificates: Certificates, task: Task, verdict: Verdict) -> list[StatedRepair]:
    """The other repairs that the task calls for. One with no rows moves nothing and has no prices."""
    names = ["nominal", "congestion"]
    if task.belief.samples is not None and task.belief.forecasts is not None:
        names.append("model")
    if task.controls.step.any():
        names.append("continuous")
    if task.case.has_switches:
        names.append("unswitched")
    table = certificates.proofs
    is_due = table["repair"].isin(names) & table["role"].isin(("move", "price"))
    what = "a row belongs to no repair that is due, or has no role"
    verdict.rows(~is_due.to_numpy(), task.hours_of(table), lambda _: "proofs", what)
    return [_proof(name, table[table["repair"] == name], task, verdict) for name in names]


def unpriced_repair(name: str, networks: HourlyNetworks, moves: Floats) -> StatedRepair:
    """Some moves whose flows are wanted, with no claim about them."""
    no_rows = read_rows(empty_table("constraints"), networks, Verdict(networks.task.times), f"{name}, ")
    no_duals = np.zeros((N_DUAL, 0))
    return StatedRepair(name, networks, moves, CurativeMoves(), no_rows, no_duals, no_rows, no_duals)


@dataclass(frozen=True, eq=False)
class _MoveRows:
    """The rows of a `table` that each name a move that is open."""

    table: pd.DataFrame
    hour: Annotated[Ints, "n_row"]
    control: Annotated[Ints, "n_row"]
    contingency: Annotated[Ints, "n_row"]

    @classmethod
    def read(cls, table: pd.DataFrame, task: Task, verdict: Verdict, noun: str) -> _MoveRows:
        kind, ids = table["kind"].to_numpy(object), table["id"].to_numpy(object)
        hour = task.hours_of(table)
        control = task.locate_controls(task.controls.kind, kind, ids)
        contingency = positions(table["contingency"], task.contingency_names)
        is_preventive = table["contingency"].isna().to_numpy()
        is_curative = (contingency >= 0) & (kind == "p_mw")
        has_value = np.isfinite(table["value"].to_numpy(float))
        is_open = (control >= 0) & (is_preventive | is_curative) & has_value
        is_repeated = is_open & keys(hour, control, contingency).duplicated()

        def place(row: int) -> str:
            return f"{noun} on {kind[row]} of {ids[row]}"

        verdict.rows(~is_open, hour, place, "no such move is open")
        verdict.rows(is_repeated, hour, place, "it stands more than once")
        return cls(table, hour, control, contingency)[is_open & ~is_repeated]

    def __getitem__(self, chosen: Bools) -> _MoveRows:
        return _MoveRows(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def enter(self, moves: Floats, change: Annotated[Floats, "n_row"]) -> CurativeMoves:
        """Put the preventive changes into `moves`, and return the curative ones."""
        now, later = self.contingency < 0, self.contingency >= 0
        moves[self.hour[now], self.control[now]] = change[now]
        return CurativeMoves(self.hour[later], self.contingency[later], self.control[later], change[later])


def _setpoint_moves(setpoints: pd.DataFrame, task: Task) -> Annotated[Floats, "n_hour n_control"]:
    table = Pivot(setpoints, "unit", task.times, task.case.network.units.index, "setpoints")
    moves = np.zeros(task.start.shape)
    for kind in SETPOINT_KINDS:
        if len(controls := task.controls.of_kind(kind)):
            moves[:, controls] = table.get(kind) - task.start[:, controls]
    return moves


def _add_actions(moves: Floats, actions: pd.DataFrame, task: Task, verdict: Verdict) -> CurativeMoves:
    """Enter the actions into `moves`, and check what each row says of itself."""
    rows = _MoveRows.read(actions, task, verdict, "action")
    is_setpoint = (rows.contingency < 0) & np.isin(rows.table["kind"], SETPOINT_KINDS)
    ids = rows.table["id"].to_numpy(object)
    verdict.rows(is_setpoint, rows.hour, lambda row: f"action on {ids[row]}", "it belongs among the setpoints")

    rows = rows[~is_setpoint]
    table, cell = rows.table, (rows.hour, rows.control)
    before = task.start[cell] + moves[cell]
    change = table["value"].to_numpy(float) - before
    curative = rows.enter(moves, change)

    def place(row: int) -> str:
        return f"action on {task.control_names[rows.control[row]]}"

    has_wrong_delta = differs(table["delta"], change) | (table["delta"] == 0)
    verdict.rows(has_wrong_delta, rows.hour, place, "its delta is not the change of its value")
    cost = np.where(rows.contingency < 0, task.costs(moves)[cell], 0.0)
    verdict.rows(differs(table["cost"], cost), rows.hour, place, "its cost is not its move times its price")
    return curative


def _proof(name: str, table: pd.DataFrame, task: Task, verdict: Verdict) -> StatedRepair:
    networks = {"nominal": task.nominal, "unswitched": task.unswitched}.get(name, task.calibrated)
    title = f"{name} repair, "

    stated = table[table["role"] == "move"]
    is_blank = stated["limit"].isna()
    is_blank &= (stated[["side", "topology", "conflict_weight"]] == 0).all(axis=1)
    is_blank &= stated["after_moves"] == stated["contingency"].notna()
    verdict.rows(~is_blank.to_numpy(), task.hours_of(stated), lambda _: f"{title}move", "it has what only a price has")
    move_rows = _MoveRows.read(stated, task, verdict, f"{title}move")
    moves = np.zeros(task.start.shape)
    curative = move_rows.enter(moves, move_rows.table["value"].to_numpy(float))

    priced = read_rows(table[table["role"] == "price"], networks, verdict, title)
    is_balance = priced.is_balance & (priced.side == 0) & np.isnan(priced.column("limit"))
    is_coupling = np.isin(priced.kind, [coupling.name for coupling in task.couplings])
    is_limit = priced.is_monitored | priced.is_divergence | is_coupling | (priced.stage == AFTER_MOVES)
    priced.report(verdict, ~is_balance & ~is_limit, "a proof has no such price")
    rows, balances = priced[is_limit], priced[is_balance]
    duals = _duals(rows, "value", verdict)
    balance_duals = _duals(balances, "value", verdict)
    return StatedRepair(name, networks, moves, curative, rows, duals, balances, balance_duals)


def _duals(rows: StatedRows, price_column: str, verdict: Verdict) -> Annotated[Floats, "n_dual n_row"]:
    duals = np.array([rows.column(price_column), rows.column("conflict_weight")])
    is_number = np.isfinite(duals)
    rows.report(verdict, ~is_number.all(axis=0), "its price is not a number")
    rows.report(verdict, (duals < 0).any(axis=0) & (rows.side != 0), "its price is negative")
    return np.where(is_number, duals, 0.0)
