"""Ramps and stored energy between two days of different runs, which no single run's certificates cover."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING

import pandas as pd

from tcr.model.storage import Stores

if TYPE_CHECKING:
    from tcr.store.entry import Entry
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store

DAY = dt.timedelta(days=1)
RAMP_SLACK_MW = 1e-3
ENERGY_SLACK_MWH = 1e-3
TABLES = ("decisions", "setpoints")


def follows_day_before(network: Entry) -> bool:
    """Whether the study of this network stage has ramps or storage."""
    return bool(network.facts["ramps"] or network.facts.get("storage"))


def broken_midnight(
    day: dt.date, before: dict[str, pd.DataFrame], after: dict[str, pd.DataFrame], units: pd.DataFrame
) -> str | None:
    """What breaks on the way into `day`, and the cure. `before` and `after` hold the `TABLES` of the two days."""
    last, first = before["decisions"].iloc[-1], after["decisions"].iloc[0]
    if last["time"] + pd.Timedelta(seconds=round(last["step_h"] * 3600)) != first["time"]:
        return None
    last_setpoints, first_setpoints = (
        rows[rows["time"] == time].astype({"unit": str}).set_index("unit").reindex(units.index)
        for rows, time in ((before["setpoints"], last["time"]), (after["setpoints"], first["time"]))
    )
    cure = f"Run that day again by itself, with --date {day}."

    stores = Stores.of(units)
    drawn_mwh = stores.drawn_mw(first_setpoints["p_mw"].to_numpy(float)[stores.unit]) * first["step_h"]
    started_mwh = first_setpoints["energy_mwh"].iloc[stores.unit].astype(float) + drawn_mwh
    off_mwh = (started_mwh - last_setpoints["energy_mwh"].iloc[stores.unit].astype(float)).abs()
    if off_mwh.max() > ENERGY_SLACK_MWH:
        worst = f"unit {off_mwh.idxmax()} is off by {off_mwh.max():.4g} MWh"
        return f"{day} does not start from the energy that the day before leaves: {worst}. {cure}"

    change_mw = (first_setpoints["p_mw"] - last_setpoints["p_mw"]).abs()
    excess_mw = change_mw - units["ramp_mw_per_h"] * first["step_h"]
    # An infeasible interval promises no ramp, and running it again would not mend one.
    if excess_mw.max() > RAMP_SLACK_MW and first["status"] != "infeasible":
        worst = f"unit {excess_mw.idxmax()} would move {excess_mw.max():.4g} MW too far"
        return f"The ramps into {day} do not hold: {worst}. {cure}"
    return None


def broken_published_midnight(store: Store, days: dict[dt.date, Manifest], day: dt.date) -> str | None:
    """The same among a study's current `days`, by the units that the run of `day` was given."""
    earlier, run = days.get(day - DAY), days[day]
    if earlier is None or earlier.run_id == run.run_id:
        return None
    if (network := store.entry(run, "network")) is None or not follows_day_before(network):
        return None
    before, after = (store.read_days({date: days[date]}, TABLES) for date in (day - DAY, day))
    return broken_midnight(day, before, after, store.load(run, "network").units)
