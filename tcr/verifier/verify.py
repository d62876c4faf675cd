"""Re-checks certificates from the model and the inputs alone, with no solver. docs/verifying.md lists the checks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.errors import InputError
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import COLUMNS, Certificates
from tcr.model.schedule import last_orders, tabulate, unique_times
from tcr.model.spans import span_slices
from tcr.model.taps import with_turned_taps
from tcr.threads import single_threaded
from tcr.verifier.examination import Examination
from tcr.verifier.repairs import published_repair
from tcr.verifier.rows import require_every_kind
from tcr.verifier.switching import read_switching
from tcr.verifier.task import Task
from tcr.verifier.verdict import Verdict

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# The columns that came after the first release of each format version, with what their absence means.
_SINCE_VERSION_2 = {"crossing_gain": 0.0, "energy_mwh": np.nan}
_SINCE_VERSION_2 |= dict.fromkeys(["switching_cost", "switching_saving", "switching_gap"], 0.0)
_SINCE_VERSION_1 = _SINCE_VERSION_2 | {
    "forecast_error_cost": 0.0,
    "topology": 0,
    "after_moves": False,
    "contingency": np.nan,
    "tap_gap": np.nan,
    "samples": np.nan,
    "failed_samples": np.nan,
    "planned_failures": np.nan,
    "before_mw": np.nan,
    "emergency_mw": np.nan,
}


def verify_certificates(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
    timezone: str = "UTC",
) -> list[str]:
    """The faults that `examine` finds: a line for each, naming the hour and the place."""
    inputs = case, belief, candidates, loads, previous
    return examine(certificates, *inputs, weather_ratings=weather_ratings, timezone=timezone).faults


def examine(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
    timezone: str = "UTC",
    version: int | None = None,
) -> Verdict:
    """Check every column of every table, and name what cannot be checked.

    Args:
        certificates: the tables of any number of hours.
        case: the nominal network and the rules of the repair.
        belief: the calibrated network, with its ratings and error samples.
        candidates: the dispatch that was repaired. Each of its hours must have a certificate.
        loads: the loads of those hours, or None for the network's own.
        previous: the setpoints that the first ramps and the stores started from.
        weather_ratings: the weather on the lines, to check the ratings that it gives.
        timezone: where a day begins.
        version: the format version. By default 1 where there are neither proofs nor counts of samples.
    """
    require_every_kind()
    if version is None:
        version = _version_of(certificates)
    certificates = _with_columns(certificates, _SINCE_VERSION_1 if version == 1 else _SINCE_VERSION_2)
    if version == 1:
        case = replace(case, settings=case.settings.model_copy(update={"limit": "mw"}))
    if faults := list(_misshapen(certificates)):
        return Verdict(pd.DatetimeIndex([]), faults)

    case = with_turned_taps(case.with_buses_of(belief.network), certificates.actions)
    offered = unique_times(candidates)
    times = offered[:0] if certificates.decisions.empty else unique_times(certificates.decisions)
    uncertified = offered.difference(times)
    verdict = Verdict(times)
    verdict.hours(~times.isin(offered), "this hour has no candidate", "decisions")
    verdict.faults += [f"{time}, decisions: this hour has a candidate, but no certificate" for time in uncertified]
    if times.empty or not times.isin(offered).all():
        return verdict

    step = pd.Timedelta(hours=case.step_h)
    borders_gap = (times - step).isin(uncertified) | (times + step).isin(uncertified)
    # With storage or switches each day is a repair of its own, which starts from what the day before ended with.
    for span in span_slices(times, timezone) if case.has_days_in_turn else [slice(None)]:
        own_times = times[span]
        tables = certificates.between(own_times[0], own_times[-1] + step) if case.has_days_in_turn else certificates
        schedule = tabulate(case, candidates[candidates["time"].isin(own_times)], loads, previous)
        found = Verdict(own_times)
        with single_threaded(), np.errstate(invalid="ignore"):
            switching = read_switching(tables.actions, case, belief, schedule, found)
            task = Task(case, belief, schedule, version, borders_gap[span], switching)
            try:
                published = published_repair(tables, task, found)
            except InputError as error:
                verdict.faults += [*found.faults, *map(str, error.problems)]
                break
            Examination(tables, published, weather_ratings, found).run()
        verdict.add(found)
        previous = last_orders(tables.setpoints, tables.actions)
    return verdict


def _with_columns(certificates: Certificates, implied: Mapping[str, object]) -> Certificates:
    tables = {}
    for name, columns in COLUMNS.items():
        table = getattr(certificates, name)
        if lacking := [column for column in columns if column in implied and column not in table]:
            tables[name] = table.assign(**{column: implied[column] for column in lacking})
    return replace(certificates, **tables)


def _version_of(certificates: Certificates) -> int:
    decisions = certificates.decisions
    counts_samples = "samples" in decisions and decisions["samples"].notna().any()
    return 2 if counts_samples or len(certificates.proofs) else 1


def _misshapen(certificates: Certificates) -> Iterator[str]:
    """What keeps the tables from being read at all."""
    tables = {name: getattr(certificates, name) for name in COLUMNS}
    lacking = [(name, column) for name, table in tables.items() for column in COLUMNS[name] if column not in table]
    for name, column in lacking:
        yield f"{name}: the column {column} is missing"
    if lacking:
        return
    times = certificates.decisions["time"]
    if times.duplicated().any() or times.isna().any():
        yield "decisions: an hour stands more than once, or has no time"
    for name, table in tables.items():
        undecided = table["time"][~table["time"].isin(times)]
        for time in undecided.unique():
            yield f"{time}, {name}: this hour has no decision"
