"""The report's section on the grid itself: its map, lines out, parts cut off and voltages."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.model.schedule import positions, tabulate
from tcr.model.timeline import Timeline
from tcr.names import counted, listed_ids
from tcr.physics.ac import AcFlow
from tcr.physics.dc import DcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.quantities import loading
from tcr.reports.page import plots
from tcr.reports.page.grid_map import Scene, draw_map
from tcr.reports.reading import grid, words
from tcr.reports.reading.content import MOST_ROWS, Block, Field, Paragraph, label, table, titled
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import SMALLEST_MOVE, Totals
from tcr.store.manifest import Manifest
from tcr.store.model import StoredModel

_ACTIONS = ("shift_deg", "link_mw")


def grid_blocks(selection: Selection, totals: Totals, findings: pd.DataFrame) -> Iterator[Block]:
    store, run, times = selection.store, selection.latest, totals.decisions["time"]
    if not store.is_pruned(run):
        model = StoredModel.of(store, run)
        timeline = Timeline(model.case.switching, getattr(model.calibration, "seen", None))
        time, why = _gravest(totals.decisions, run)
        scene = _scene(selection, model, timeline, time, findings)
        with plots.styled():
            yield draw_map(scene, f"At {words.clock(time, run.timezone)}, {why}.")
        yield from grid.switching_blocks(store, run, times, MOST_ROWS)
        yield from _switched_off(model.case.network, timeline, pd.DatetimeIndex(times), run)
    yield from grid.voltage_blocks(totals, run, MOST_ROWS)
    yield from grid.islanding_blocks(totals, run, MOST_ROWS)


def _gravest(decisions: pd.DataFrame, run: Manifest) -> tuple[pd.Timestamp, str]:
    """The interval to draw, and why."""
    infeasible, unit = decisions[decisions["status"] == "infeasible"], words.period(run.step_h)
    rows = infeasible if len(infeasible) else decisions
    why = f"the dearest {'infeasible ' * bool(len(infeasible))}{unit}" if rows["cost"].any() else f"the first {unit}"
    return rows["time"].iloc[rows["cost"].argmax()], why


def _scene(
    selection: Selection, model: StoredModel, timeline: Timeline, time: pd.Timestamp, findings: pd.DataFrame
) -> Scene:
    case, date = model.case, time.tz_convert(selection.latest.timezone).date()
    day = selection.between(date, date).read("setpoints", "constraints", "ratings", "actions", "voltages")
    setpoints, constraints, ratings, actions, voltages = (rows[rows["time"] == time] for rows in day.values())
    actions = actions[actions["contingency"].isna()]
    whole = replace(model.calibration.network, units=case.network.units, links=case.network.links)
    passed = timeline.topologies(whole, pd.DatetimeIndex([time]), case.step_h)
    network = whole.switched(passed.in_service[passed.topology[0]])
    lines, buses = network.lines.index, network.buses.index

    rating_mw = network.lines["rating_mw"].to_numpy(float, copy=True)
    rating_mw[positions(ratings["line"], lines)] = ratings["calibrated_mw"]
    loads = model.loads(time, time + pd.Timedelta(seconds=1))
    share = _loading_mw(case, network, setpoints, loads, actions) / rating_mw.clip(min=1e-9)
    flows = constraints[constraints["kind"] == "flow"]
    line = positions(flows["id"], lines)
    np.fmax.at(share, line, (flows["value"].abs() / flows["limit"].clip(lower=1e-9)).to_numpy())

    unit_bus = network.unit_index[positions(setpoints["unit"], network.units.index)]
    moved_mw = np.bincount(unit_bus, setpoints["delta_p_mw"], len(buses))
    turned, reset = (actions[actions["kind"] == kind] for kind in _ACTIONS)
    return Scene(
        network,
        share,
        cost=np.bincount(line, flows["allocated_cost"], len(lines)).astype(float),
        out=case.network.live & ~passed.in_service.all(axis=0),
        found=lines.isin(findings["id"][findings["discovered"].astype(bool)]),
        moved_mw=np.where(abs(moved_mw) > SMALLEST_MOVE, moved_mw, 0.0),
        strained=buses.isin([*constraints["id"][constraints["kind"] == "voltage"], *voltages["bus"]]),
        remedies={lines.get_loc(row.id): f"turned to {words.angle(row.value)}" for row in turned.itertuples()},
        links={network.links.index.get_loc(row.id): row.value for row in reset.itertuples()},
    )


def _loading_mw(
    case: Case, network: Network, setpoints: pd.DataFrame, loads: pd.DataFrame | None, actions: pd.DataFrame
) -> Floats:
    """What each line's rating bounds in one interval, with its shifters and links as set."""
    schedule, turned, moved = tabulate(case, setpoints, loads), *(actions[actions["kind"] == kind] for kind in _ACTIONS)
    lines = network.lines.copy()
    lines.loc[turned["id"], "shift_deg"] = turned["value"].to_numpy(float)
    network = replace(network, lines=lines)
    injection_mw = _at_buses(network, schedule.candidate[0, : len(network.units)])
    injection_mw += moved["delta"].to_numpy(float) @ network.link_injection[positions(moved["id"], network.links.index)]
    injection_mw = injection_mw + network.link_injection_mw - schedule.load_mw
    injection_mvar = _at_buses(network, schedule.candidate_mvar[0]) - schedule.load_mvar
    if case.physics == "ac":
        flow = AcFlow.of(case, network)
        solved = flow.solve(injection_mw, injection_mvar, supply_pu=schedule.supply_pu, load_mvar=schedule.load_mvar)
        return loading(network, solved, case.limit)[0]
    if case.feeder:
        return abs(FeederFlow(network).flows(injection_mw, injection_mvar)[0][0])
    return abs(DcFlow(network).flows(injection_mw)[0])


def _at_buses(network: Network, by_unit: Floats) -> Floats:
    return np.bincount(network.unit_index, by_unit, len(network.buses)).astype(float)


def _switched_off(network: Network, timeline: Timeline, times: pd.DatetimeIndex, run: Manifest) -> Iterator[Block]:
    """The parts that switching leaves as islands of their own."""
    passed, parts = timeline.topologies(network, times, run.step_h), []
    for number, in_service in enumerate(passed.in_service):
        island = network.switched(in_service).island
        size = np.bincount(island)
        largest = pd.Series(size[island]).groupby(network.island).idxmax()
        for part in np.setdiff1d(np.arange(len(size)), island[largest]):
            buses = listed_ids(network.buses.index[island == part])
            units = np.count_nonzero(island[network.unit_index] == part)
            parts += [(buses, units, time) for time in times[passed.hour[passed.topology == number]]]
    if not parts:
        return
    rows = pd.DataFrame(parts, columns=["buses", "units", "time"]).groupby(["buses", "units"])["time"]
    yield from titled(
        "Parts that switching cuts off",
        table(
            rows.agg(hours="nunique", since="min").reset_index().sort_values("since"),
            label("Buses", lambda row: row.buses),
            label("With", lambda row: counted(row.units, "unit")),
            label("First", lambda row: words.clock(row.since, run.timezone)),
            Field(f"{words.period(run.step_h).capitalize()}s", lambda row: f"{row.hours:,}"),
        ),
    )
    yield Paragraph("Each such part must meet its own load. An interval in which its units cannot is infeasible.")
