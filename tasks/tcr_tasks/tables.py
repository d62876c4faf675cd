"""A task for each of the study's tables, made from its declaration: it reads the table and holds it to its contract."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from tcr.model.inputs import INPUTS, STUDY_NEEDS, InputTable
from tcr.model.settings import Settings
from tcr.store.entry import Entry, Output
from tcr.store.hours import Hours, Window
from tcr_tasks.stage import Job, stage

# What these tables take from the study file besides their needs.
_ALSO_KEYED = {
    "loads": ("physics",),
    "lines": ("has_weather",),
    "contingencies": ("model", "physics", "all_contingencies"),
}


def _task(table: InputTable) -> Callable[..., Entry]:
    def read(job: Job, grid: Entry, hours: Hours | None, window: Window | None, **earlier: Entry) -> Output:
        return _read(job, table, grid, hours, window, earlier)

    return stage(
        name=table.name,
        files=[table.name, "network"] if "own_bounds" in table.needs else [table.name],
        study=[*(need for need in table.needs if need in STUDY_NEEDS), *_ALSO_KEYED.get(table.name, ())],
        settings=[need for need in table.needs if need in Settings.model_fields],
    )(read)


def _read(
    job: Job, declared: InputTable, grid: Entry, hours: Hours | None, window: Window | None, earlier: dict[str, Entry]
) -> Output:
    from tcr.io.study import tables
    from tcr.io.study.lines import NO_WEATHER
    from tcr_contracts import guards

    name, network = declared.name, grid.load()
    times = hours.times if hours else None
    series = earlier.pop("network_files").load()[1] if "network_files" in earlier else None
    frames = {other: entry.load() for other, entry in earlier.items()}
    table = tables.read_input(job.study, name, network, frames, times=times, window=window, series=series)
    assert table is not None
    checks = guards.input_table(name, table.frame, network, job.source(name), times)
    # `reset_index` would copy every column.
    frame = table.frame.set_axis(pd.RangeIndex(len(table.frame)), copy=False)
    output = Output(tables.as_held(name, frame), _facts(name, frame), checks, table.notes, table.warnings)
    if declared.amend:
        # The `network` task has said how the table was understood.
        return replace(output, notes=(), warnings=())
    if name == "lines" and not job.study.has_weather:
        return replace(output, warnings=(*table.warnings, NO_WEATHER))
    return output


def _facts(name: str, frame: pd.DataFrame) -> dict[str, Any]:
    """What the rest of the run is planned from: the hours to repair, the kinds of meter and the last reading's time."""
    from tcr.io.study.steps import distinct_times, step_h

    if name == "candidates":
        times = distinct_times(frame["time"])
        return Hours(times, step_h(times)).to_json()
    if name == "measurements":
        last = frame["time"].max().isoformat() if len(frame) else None
        return {"kinds": sorted(map(str, frame["kind"].unique())), "last": last}
    return {}


TABLE_TASKS = {name: _task(table) for name, table in INPUTS.items()}
