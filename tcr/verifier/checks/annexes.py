"""The tables beside the repair itself: `ratings`, `voltages` and `islanding`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.schedule import positions
from tcr.names import listed_ids
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import GrowingTable
from tcr.verifier.limits.monitored import LimitBounds
from tcr.verifier.task import Task
from tcr.verifier.tolerances import BREACH_PU, SOLVER, TOLERANCE
from tcr.verifier.verdict import Verdict

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


def stated_loading_mw(ratings: pd.DataFrame, task: Task, hours: slice) -> Annotated[Floats, "n_hour n_line"]:
    """The loading that each emergency rating starts from, and NaN where none is stated."""
    hour = task.times[hours].get_indexer(pd.DatetimeIndex(ratings["time"]))
    line = positions(ratings["line"], task.case.network.lines.index)
    is_known = (hour >= 0) & (line >= 0)
    before_mw = np.full((hours.stop - hours.start, task.n_line), np.nan)
    before_mw[hour[is_known], line[is_known]] = ratings["before_mw"].to_numpy(float)[is_known]
    return before_mw


def check_ratings(
    table: pd.DataFrame,
    flows: RepairFlows,
    bounds: LimitBounds,
    nominal: LimitBounds,
    weather: WeatherRatings | None,
    verdict: Verdict,
) -> None:
    """Check the rows of the bounds' hours. Without `weather`, the lines listed are taken to be those that it rates."""
    task, hours, ratings = flows.task, bounds.hours, bounds.ratings
    times, all_ids = task.times[hours], task.case.network.lines.index
    ids = all_ids.intersection(table["line"].unique()) if weather is None else pd.Index(weather.line_ids, object)
    if task.case.equipment is not None:
        ids = ids.union(task.case.equipment["line"].unique(), sort=False)
    lines = all_ids.get_indexer(ids)
    stated = table[table["time"].isin(times)]
    if stated.empty and not len(lines):
        return

    due = {
        "calibrated_mw": ratings.hourly.rating_mw[:, lines],
        "static_mw": nominal.ratings.hourly.rating_mw[:, lines],
    }
    if weather is None:
        verdict.skip("ampacity_a and weather_rating_mw, without the weather ratings")
    else:
        exposure = weather.exposure(times, task.case.step_h)
        for column, values in {"ampacity_a": exposure.ampacity_a(), "weather_rating_mw": exposure.rating_mw()}.items():
            due[column] = pd.DataFrame(values, columns=weather.line_ids).reindex(columns=ids).to_numpy(float)
    limited_by = ratings.hourly.limited_by
    due["limited_by"] = np.full((len(times), len(lines)), "", object) if limited_by is None else limited_by[:, lines]
    element = stated.reindex(columns=["limited_by"])["limited_by"]
    stated = stated.assign(limited_by=np.where(element.isna(), "", element.astype(object)))
    if task.version > 1:
        before_mw = stated_loading_mw(stated, task, hours)
        # Any loading above the line's own is safe to start from.
        is_safe = before_mw >= flows.loading_mw - TOLERANCE - task.noise
        safe_mw = np.where(is_safe, before_mw, flows.loading_mw)
        due["before_mw"] = np.where(ratings.is_by_weather, safe_mw, np.nan)[:, lines]
        due["emergency_mw"] = ratings.emergency_mw[:, lines]

    rows = pd.DataFrame({"time": times.repeat(len(lines)), "line": np.tile(ids.to_numpy(object), len(times))})
    rows = rows.assign(**{column: values.ravel() for column, values in due.items()})
    verdict.table("ratings", stated, rows, ["line"], dict.fromkeys(due, 0.0))


def check_voltages(table: pd.DataFrame, flows: RepairFlows, *, lists_every_outage: bool, verdict: Verdict) -> None:
    task, networks, breaches = flows.task, flows.repair.networks, flows.breaches
    if table.empty and not len(breaches["pair"]):
        return
    contingency_names = np.array([*task.contingency_names, None], object)
    due = breaches.frame().assign(
        time=task.times[networks.hour[breaches["pair"]]],
        topology=networks.order[breaches["pair"]],
        contingency=contingency_names[breaches["contingency"]],
        bus=networks.network.buses.index.to_numpy(object)[breaches["bus"]],
    )
    # A bus's voltage is off by its mismatch times an impedance, and those are under one pu.
    noise_pu = task.noise / task.case.network.base_mva
    is_slight = due["side"] * (due["value"] - due["limit"]) <= BREACH_PU + noise_pu
    may_be_unlisted = (breaches["contingency"] >= 0) & (not lists_every_outage)
    due["optional"] = is_slight | may_be_unlisted
    allowances = {"side": 0.0, "limit": 0.0, "value": noise_pu}
    verdict.table("voltages", table, due, ["bus", "contingency", "topology"], allowances)


def check_islanding(table: pd.DataFrame, flows: RepairFlows, verdict: Verdict) -> None:
    task, networks = flows.task, flows.repair.networks
    setpoint_mw = task.start + flows.repair.moves
    figures = ("buses", "load_mw", "generation_mw", "cut_off")
    found = GrowingTable("hour", "topology", "contingency", *figures)
    for part in flows.cut_off:
        hours = networks.hour[part.pairs]
        found.add(
            hour=hours,
            topology=networks.order[part.pairs],
            contingency=np.array(task.contingency_names[part.contingency], object),
            buses=len(part.buses),
            load_mw=task.schedule.load_mw[np.ix_(hours, part.buses)].sum(axis=1),
            generation_mw=setpoint_mw[np.ix_(hours, part.units)].sum(axis=1),
            cut_off=np.array(listed_ids(networks.network.buses.index[part.buses]), object),
        )
    due = found.frame().assign(time=task.times[found["hour"]])
    verdict.table("islanding", table, due, ["contingency", "topology"], dict.fromkeys(figures, SOLVER))
