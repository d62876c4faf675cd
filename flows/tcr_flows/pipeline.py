"""The tasks of a run in order, each handed exactly the results that it depends on."""

from __future__ import annotations

import datetime as dt
import math
import time
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING

from tcr.io.study.running import INPUT_TABLES, output_tables
from tcr.progress import OutOfTime, until
from tcr.store.continuity import previous_setpoints
from tcr.store.feedback import earlier_days, evidence_of
from tcr.store.files import DamagedStoreError, require_store
from tcr.store.kept import kept_forecasts
from tcr.store.midnight import follows_day_before
from tcr_flows.inputs import Inputs, read_inputs
from tcr_tasks.calibration import calibration
from tcr_tasks.discovery import discovery
from tcr_tasks.engine import Engine
from tcr_tasks.expectations import check_expectations
from tcr_tasks.feedback import feedback
from tcr_tasks.forecast_errors import OUTCOMES, forecast_errors
from tcr_tasks.previous import previous
from tcr_tasks.publish import publish
from tcr_tasks.repair import repair
from tcr_tasks.residuals import residuals
from tcr_tasks.stage import Run

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile
    from tcr.store.entry import Entry
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store


def run_study(
    store: Store, study: StudyFile, engine: Engine, date: dt.date | None = None, *, refresh_forecast: bool = False
) -> Manifest:
    """Repair one local day, or every candidate hour, and publish it. The caller is the store's writer."""
    run = Run(store, study, engine)
    with _time_limit(study):
        given = read_inputs(run, [date] if date else [], fetch=True, refresh_forecast=refresh_forecast)
        check_expectations(run, INPUT_TABLES)
        misses, findings = _discover(run, given)
        calibrated = _calibrate(run, given, misses, findings)
        repaired = None
        if given.candidates:
            repaired = _repair(run, given, calibrated, _widening(run, given, calibrated), _day_before(run, given))
    check_expectations(run, output_tables())
    return publish(run, given.hours, calibrated, repaired)


def prepare_day(store: Store, study: StudyFile, date: dt.date) -> None:
    """Cache the stages of a day that depend on no other day, so that workers can share the days of a backfill.

    The repair is made on the guess that no feedback will widen its margins. If one does, the day's own run repeats it.
    """
    require_store(store.root)
    run = Run(store, study, Engine())
    # The day's own run goes on from whatever is done by then.
    with suppress(OutOfTime), _time_limit(study):
        given = read_inputs(run, [date], fetch=False)
        misses, findings = _discover(run, given)
        if not _outcomes(given):
            calibrated = _calibrate(run, given, misses, findings)
            if given.candidates and not _follows_day_before(given):
                _repair(run, given, calibrated)


def _time_limit(study: StudyFile) -> AbstractContextManager[None]:
    return until(time.time() + (study.settings.time_limit_s or math.inf))


def _discover(run: Run, given: Inputs) -> tuple[Entry, Entry]:
    history = given.hours.history(run.study.settings.history_days)
    misses = residuals(run, given.grid, given.measurements, *history, **given.tables_for("history"))
    return misses, discovery(run, given.grid, misses, given.ratings)


def _calibrate(run: Run, given: Inputs, misses: Entry, findings: Entry) -> Entry:
    history, outcomes = given.hours.history(run.study.settings.history_days), _outcomes(given)
    kept = kept_forecasts(run.store, run.study.name, history, run.warnings.append) if outcomes else []
    errors = forecast_errors(run, given.grid, outcomes, given.tables.get("forecasts"), kept, history)
    return calibration(run, given.grid, misses, findings, given.ratings, errors)


def _outcomes(given: Inputs) -> Entry | None:
    """The measurements, if they say what load or availability really came in hours that are repaired."""
    readings = given.candidates and given.measurements
    return readings if readings and set(OUTCOMES) & set(readings.facts["kinds"]) else None


def _widening(run: Run, given: Inputs, calibrated: Entry) -> Entry | None:
    """The feedback from earlier certificates, if it changes this run's margins."""
    study, first = run.study, given.hours.first
    if not (study.settings.feedback and study.settings.method == "tcr" and given.measurements):
        return None
    try:
        if days := earlier_days(run.store, study.name, first, first.tz_convert(study.timezone).date()):
            asked = feedback(
                run, given.measurements, given.tables.get("switching"), calibrated, first, evidence_of(days), given.grid
            )
            return asked if asked.facts["widens"] else None
    except (DamagedStoreError, FileNotFoundError) as damage:
        run.warnings.append(f"Earlier certificates cannot be scored, so no margin is widened for them: {damage}.")
    return None


def _follows_day_before(given: Inputs) -> bool:
    return follows_day_before(given.network) or "switches" in given.tables


def _day_before(run: Run, given: Inputs) -> Entry | None:
    setpoints = previous_setpoints(run.store, run.study, given.hours) if _follows_day_before(given) else None
    return None if setpoints is None else previous(run, setpoints)


def _repair(
    run: Run, given: Inputs, calibrated: Entry, widening: Entry | None = None, start: Entry | None = None
) -> Entry:
    return repair(
        run,
        given.hours,
        run.study.settings.time_limit_s is not None,
        network=given.network,
        **given.tables_for("case"),
        candidates=given.candidates,
        loads=given.tables.get("loads"),
        ampacity=given.ratings,
        calibration=calibrated,
        feedback=widening,
        previous=start,
    )
