"""Warnings on tables that are each in order, but may not belong together in the hours to repair."""

from __future__ import annotations

from tcr.store.entry import Entry, Output
from tcr.store.hours import Hours
from tcr_tasks.stage import Job, load, stage


@stage(
    study=["model", "physics"], settings=["history_days", "balance", "reactive_limits", "limit", "accept_unmodelled"]
)
def inputs(
    job: Job,
    network: Entry,
    candidates: Entry,
    loads: Entry | None,
    measurements: Entry | None,
    switching: Entry | None,
    hours: Hours,
    forecasts: Entry | None = None,
    shifters: Entry | None = None,
) -> Output:
    from tcr.io.study.cross_checks import cross_check, history_columns

    study, ahead = job.study, (hours.first, hours.end)
    # Refuses a limit that the physics cannot hold, before a calibration is paid for.
    study.settings.limited(study.physics)
    priced = network.load()
    columns = history_columns(priced)
    history = measurements and measurements.rows(*hours.history(study.settings.history_days), columns=columns)
    tables = (
        candidates.rows(*ahead),
        loads and loads.rows(*ahead),
        history,
        load(switching),
        load(forecasts),
        load(shifters),
    )
    return Output(None, warnings=tuple(cross_check(study, priced, *tables)))
