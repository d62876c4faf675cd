"""What the score of earlier certificates asks of this run's margins. Stored, so that the run can be replayed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tcr.store.entry import Entry, Output
from tcr_tasks.stage import Job, load, stage

if TYPE_CHECKING:
    import pandas as pd


@stage(study=["timezone"], settings=["tcr.store.feedback"])
def feedback(
    job: Job,
    measurements: Entry,
    switching: Entry | None,
    calibration: Entry,
    first: pd.Timestamp,
    earlier: list[Any],
    grid: Entry,
) -> Output:
    """`earlier` stands in the key for the published days that are scored."""
    from tcr.store.feedback import earlier_days, feedback_from

    study, meters = job.study, calibration.load().meters
    days = earlier_days(job.store, study.name, first, first.tz_convert(study.timezone).date())
    asked = feedback_from(
        job.store, days, measurements.rows, meters, first, study.settings.risk, load(switching), load(grid)
    )
    return Output(asked, {"widens": asked.widens}, notes=asked.notes, warnings=asked.warnings)
