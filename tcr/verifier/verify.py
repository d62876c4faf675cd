"""Re-checks certificates from the model and the inputs alone, with no solver. docs/verifying.md lists the checks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.errors import InputError
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import COLUMNS, Certificates
from tcr.model.schedule import tabulate, unique_times
from tcr.model.taps import with_turned_taps
from tcr.threads import single_threaded
from tcr.verifier.checks.version1 import with_later_columns
from tcr.verifier.examination import Examination
from tcr.verifier.repairs import published_repair
from tcr.verifier.rows import require_every_kind
from tcr.verifier.task import Task
from tcr.verifier.verdict import Verdict

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


def verify_certificates(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
) -> list[str]:
    """The faults that `examine` finds: a line for each, naming the hour and the place."""
    return examine(certificates, case, belief, candidates, loads, previous, weather_ratings=weather_ratings).faults


def examine(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
    version: int | None = None,
) -> Verdict:
    """Check every column of every table, and name what cannot be checked.

    Args:
        certificates: the tables of any number of hours.
        case: the nominal network and the rules of the repair.
        belief: the calibrated network, with its ratings and error samples.
        candidates: the dispatch that was repaired. Each of its hours must have a certificate.
        loads: the loads of those hours, or None for the network's own.
        previous: the setpoints that the first ramps started from.
        weather_ratings: the weather on the lines, to check the ratings that it gives.
        version: the format version. By default 1 where there are neither proofs nor counts of samples.
    """
    require_every_kind()
    if version is None:
        version = _version_of(certificates)
    if version == 1:
        certificates = with_later_columns(certificates)
        case = replace(case, settings=case.settings.model_copy(update={"limit": "mw"}))
    if faults := list(_misshapen(certificates)):
        return Verdict(pd.DatetimeIndex([]), faults)

    case = with_turned_taps(case, certificates.actions)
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
    with single_threaded(), np.errstate(invalid="ignore"):
        schedule = tabulate(case, candidates[candidates["time"].isin(times)], loads, previous)
        task = Task(case, belief, schedule, version, borders_gap)
        try:
            published = published_repair(certificates, task, verdict)
        except InputError as error:
            verdict.faults += [str(problem) for problem in error.problems]
        else:
            Examination(certificates, published, weather_ratings, verdict).run()
    return verdict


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
