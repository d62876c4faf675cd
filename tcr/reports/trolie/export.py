"""From a stored run to a proposal: which hours, which lines, and in which unit."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.calibration.ratings.limits import certified_ratings
from tcr.model.case import Case
from tcr.names import listed_ids, suggestion
from tcr.physics.ampacity.conductors import Conductor
from tcr.physics.ampacity.ratings import WeatherRatings
from tcr.reports.reading.export import check_destination
from tcr.reports.reading.selection import refuse
from tcr.reports.trolie.proposal import MOST_LIMIT, Proposal, as_json, remarks, stamp
from tcr.store.files import replacing
from tcr.store.hours import RATED_HOURS, midnight
from tcr.store.manifest import Manifest
from tcr.store.model import StoredModel
from tcr.store.store import Store

# The bounds of TROLIE's schema.
MOST_LINES, LONGEST_ID, MOST_MINUTES = 50_000, 250, 1440
_PROVIDER = re.compile(r"[A-Z-]{3,10}")


def export_trolie(
    store: Store,
    run: Manifest,
    out: Path,
    *,
    start: dt.date | pd.Timestamp | None = None,
    hours: int = RATED_HOURS,
    provider: str = "TCR",
    unit: str | None = None,
    lines: Sequence[str] = (),
    listed: bool = False,
) -> list[str]:
    """Write a run's ratings, less their margins, to the file `out`. Returns what the user should be told.

    Args:
        store: where the run is.
        run: the run whose calibration and weather rate the lines.
        out: the JSON file to write.
        start: the first hour, or a day to start with. By default, and on its first day, the run's first whole hour.
        hours: how many hours to rate.
        provider: who proposes the ratings, as its NERC id.
        unit: "mw", "mva" or "amps". By default MW where the study limits those, and else MVA.
        lines: the ids of the lines to rate. By default every line that has a rating.
        listed: whether to rate the lines of the study's `lines` and `equipment`, and no others but `lines`.
    """
    _check_request(out, hours, provider)
    check_destination(store, [out])
    model = StoredModel.of(store, run)
    case = model.case
    first = _first_hour(run, start, model.calibration.last_reading)
    times = pd.date_range(first, periods=hours, freq="h")

    risk, widening = case.settings.risk, model.belief.widening
    table = certified_ratings(model.calibration, model.ratings, times, risk=risk, widening=widening, case=case)
    chosen = _chosen_lines(table, case, model.ratings, lines, listed)
    table = table[table["line"].isin(chosen)]
    proposal = _proposal(table, chosen, case, model.ratings, times.tz_convert(run.timezone), _unit(unit, case))

    source = {"provider": provider, "last-updated": stamp(pd.Timestamp(run.created)), "origin-id": run.run_id}
    with replacing(out) as draft, draft.open("w", encoding="utf-8") as file:
        file.writelines(as_json(proposal, source))
    return [*remarks(proposal), *_without_weather(table, run.timezone), *_limited_by_equipment(table)]


def _first_hour(run: Manifest, start: dt.date | pd.Timestamp | None, last_reading: pd.Timestamp | None) -> pd.Timestamp:
    """In UTC. It is a whole hour on the study's clock, and later than any reading that the run has seen."""
    runs_first = pd.Timestamp(run.first_time).tz_convert(run.timezone)
    if start is None or (not isinstance(start, pd.Timestamp) and start == runs_first.date()):
        since_the_hour = runs_first.tz_localize(None) - runs_first.tz_localize(None).floor("h")
        return (runs_first + -since_the_hour % pd.Timedelta(hours=1)).tz_convert("UTC")

    first = start if isinstance(start, pd.Timestamp) else midnight(start, run.timezone)
    local = first.tz_convert(run.timezone)
    if local.minute or local.second or local.microsecond:
        refuse("--from", f"{stamp(local)} is not a whole hour", "A proposal is made of whole hours: give the next.")
    if last_reading is not None and first <= last_reading:
        what = f"run {run.run_id} has seen readings up to {stamp(last_reading.tz_convert(run.timezone))}"
        refuse("--from", what, "Give a later time, or an earlier run with --run.")
    return first


def _unit(asked: str | None, case: Case) -> str:
    if asked is None:
        return "mw" if case.limit == "mw" else "mva"
    unit = {"a": "amps", "amperes": "amps"}.get(asked.lower(), asked.lower())
    if unit not in MOST_LIMIT:
        refuse("--unit", f"TROLIE does not take {asked!r}", f"Give one of {', '.join(MOST_LIMIT)}.")
    if unit == "mw" and case.limit != "mw":
        refuse("--unit", "the study's ratings bound more than the MW", "Give mva or amps.")
    return unit


def _chosen_lines(
    table: pd.DataFrame, case: Case, weather: WeatherRatings | None, asked: Sequence[str], listed: bool
) -> pd.Index:
    """In the network's order. A line must have a rating in every hour."""
    hours_rated = table["line"].value_counts(sort=False)
    rated = hours_rated.index[hours_rated == table["time"].nunique()].astype(str)
    trimmed = rated.str.strip()
    for line in asked:
        if line.strip() not in trimmed:
            cure = f"{suggestion(line, trimmed)}Give the id of a line that has a rating."
            refuse("--line", f"the study rates no line {line!r}", cure)

    wanted = trimmed.isin([line.strip() for line in asked])
    if listed and weather is not None:
        wanted |= rated.isin(weather.line_ids)
    if listed and case.equipment is not None:
        wanted |= rated.isin(case.equipment["line"])
    chosen = rated[wanted] if asked or listed else rated
    _check_lines(chosen)
    return chosen


def _proposal(
    table: pd.DataFrame, lines: pd.Index, case: Case, weather: WeatherRatings | None, times: pd.DatetimeIndex, unit: str
) -> Proposal:
    def by_hour(column: str) -> Annotated[np.ndarray, "n_time n_line"]:
        return table[column].to_numpy().reshape(len(times), len(lines))

    scale = _per_mw(case, lines, unit)
    continuous, emergency = by_hour("continuous_mw") * scale, by_hour("emergency_mw") * scale
    static = ~by_hour("by_weather")
    minutes = _emergency_minutes(case.network.lines.loc[lines], weather)
    return Proposal(times, lines.str.strip(), continuous, emergency, static, unit, minutes)


def _per_mw(case: Case, lines: pd.Index, unit: str) -> Annotated[Floats, "n_line"]:
    """What one unit of each line's rating is in `unit`, at whichever end is weaker.

    Amperes are those at the nominal voltage of the from end. A network's ratings are MVA even where a study limits MW.
    """
    rows = case.network.lines.loc[lines]
    weaker_end = (
        np.ones(len(lines)) if unit == "mw" else rows[["from_end_ratio", "to_end_ratio"]].min(axis=1).to_numpy()
    )
    if unit != "amps":
        return weaker_end
    kv = case.network.buses["kv"].reindex(rows["from_bus"]).to_numpy(float)
    if (unknown := ~(kv > 0)).any():
        what = f"amperes need a nominal voltage, which the lines {listed_ids(lines[unknown], 10)} lack"
        refuse("--unit", what, "Give their buses one in the network file, or choose mva.")
    return weaker_end * 1000 / (np.sqrt(3) * kv)


def _emergency_minutes(lines: pd.DataFrame, weather: WeatherRatings | None) -> int:
    """A proposal has one set of durations. A rating for a longer emergency holds for the shortest too."""
    minutes = lines["emergency_minutes"]
    if weather is not None:
        own = weather.lines.set_index("line").reindex(columns=["emergency_temp_c", "emergency_min"]).dropna()
        minutes = own["emergency_min"].reindex(lines.index).fillna(minutes)
    shortest = min(minutes.dropna(), default=Conductor.emergency_min)
    return int(min(shortest, MOST_MINUTES))


def _without_weather(table: pd.DataFrame, timezone: str) -> list[str]:
    rows = table[table["static"]]
    if rows.empty:
        return []
    first = stamp(rows["time"].min().tz_convert(timezone))
    return [
        f"warning: {rows['time'].nunique()} hours have no weather, the first at {first}. There the static rating "
        f'stands, marked "Estimated", for the lines {listed_ids(rows["line"].unique(), 10)}.'
    ]


def _limited_by_equipment(table: pd.DataFrame) -> list[str]:
    pairs = table.loc[table["limited_by"] != "", ["line", "limited_by"]].drop_duplicates()
    named = [f"{line} ({element})" for line, element in pairs.itertuples(index=False)]
    return [f"In some hours equipment sets the rating of {listed_ids(named, 10)}."] if named else []


def _check_request(out: Path, hours: int, provider: str) -> None:
    if not 1 <= hours <= RATED_HOURS:
        refuse("--hours", f"{hours} is not from 1 to {RATED_HOURS}", "A proposal covers at most ten days.")
    if not _PROVIDER.fullmatch(provider):
        refuse("--provider", f"TROLIE does not take {provider!r}", "Give 3 to 10 capital letters or hyphens.")
    if out.is_dir() or out.suffix.lower() != ".json":
        refuse(out, "a TROLIE proposal is one JSON file", "Give --out a name that ends in .json.")


def _check_lines(lines: pd.Index) -> None:
    if not len(lines):
        refuse("network", "none of the lines has a rating, so there is nothing to propose", "Rate or list some.")
    if len(lines) > MOST_LINES:
        what = f"it has {len(lines)} rated lines, and a proposal takes {MOST_LINES}"
        refuse("network", what, "Export your own lines, with --listed or --line.")
    trimmed = lines.str.strip()
    for line, alike in zip(trimmed, trimmed.duplicated(), strict=True):
        if len(line) > LONGEST_ID or len(line.splitlines()) > 1:
            refuse("network", f"TROLIE does not take the id {line!r}", f"Keep ids to one line of {LONGEST_ID} letters.")
        if alike:
            refuse("network", f"two lines are {line!r} but for spaces around the id", "Rename one with `aliases`.")
