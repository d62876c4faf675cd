"""The published setpoints that a run's ramps and stores start from, kept so that its certificates can be verified."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.store.entry import Output
from tcr_tasks.stage import Job, stage

if TYPE_CHECKING:
    import pandas as pd


@stage()
def previous(job: Job, setpoints: pd.DataFrame) -> Output:
    return Output(setpoints)
