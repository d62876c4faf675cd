"""The user's own suites, each a stage of its own. Editing one repeats its check and nothing else."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from tcr.errors import InputError, Problem
from tcr.io.tabular.problems import Problems, refuse
from tcr.io.tabular.text import read_text
from tcr.model.certificates import COLUMNS
from tcr.model.inputs import INPUTS, earlier_tables
from tcr.store.entry import Entry, Output
from tcr_tasks.stage import Job, Run, stage

if TYPE_CHECKING:
    import pandas as pd

MAX_SUITE_BYTES = 10_000_000
# The stage that holds each table, where that has another name.
_STAGE_OF = {
    **dict.fromkeys(("buses", "branches", "units"), "network"),
    **dict.fromkeys(("findings", "meters"), "calibration"),
    **dict.fromkeys(COLUMNS, "repair"),
    "weather_forecasts": "weather",
}


def check_expectations(run: Run, tables: Collection[str]) -> None:
    """Run the study's suites for these tables, which the run has made by now. The error lists every failure."""
    problems = Problems()
    for table in run.study.expectations:
        if table in tables:
            problems.attempt(_check, run, table)
    refuse(problems)


def _check(run: Run, table: str) -> Entry:
    study, path = run.study, run.study.expectations[table]
    holder = run.entries.get(_STAGE_OF.get(table, table))
    has_file = bool(getattr(study.inputs, table, None))
    # These are kept in another form than a table, so they are read again.
    reads_again = table in INPUTS and has_file and (holder is None or table in ("units", "contingencies"))
    if reads_again:
        holder = run.entries["grid"]
    elif holder is None or table == "contingencies" or (table == "weather_forecasts" and not has_file):
        what = f"the study has no {table} table to check"
        raise InputError(
            Problem(str(study.path), f"key expectations.{table}", what, "Add the table, or remove this key.")
        )
    needed = earlier_tables(INPUTS[table]) if reads_again else ()
    earlier = {name: run.entries[name] for name in needed if name in run.entries}
    text, _ = read_text(path, max_bytes=MAX_SUITE_BYTES)
    task = stage(name=f"{table}_suite", files=[table] * reads_again, study=["timezone"])(_user_suite)
    return task(run, table, path.name, text, holder, **earlier)


def _user_suite(job: Job, table: str, suite_file: str, text: str, holder: Entry, **earlier: Entry) -> Output:
    from tcr_contracts.user_suites import check_user_suite

    frame = _whole_table(job, table, holder, earlier)
    is_read = getattr(job.study.inputs, table, None)
    file = job.source(table) if is_read else f"the {holder.name} stage"
    validation, warnings = check_user_suite(text, suite_file, table, frame, file)
    return Output(None, checks=[validation], warnings=tuple(warnings))


def _whole_table(job: Job, table: str, holder: Entry, earlier: dict[str, Entry]) -> pd.DataFrame:
    from tcr.io.study.tables import read_input
    from tcr.store.blocks import read_days
    from tcr.store.days import flatten
    from tcr_contracts.guards import network_tables

    if holder.name == "repair":
        import pyarrow as pa

        days = [flatten(day, table) for _, day in read_days(holder.folder, job.study.timezone)]
        return pa.concat_tables(days).to_pandas()
    held: Any = holder.load()
    if holder.name == "grid":
        read = read_input(job.study, table, held, {name: entry.load() for name, entry in earlier.items()})
        assert read is not None
        return read.frame.reset_index(drop=read.frame.index.name in (None, "row", *read.frame.columns))
    if holder.name == "network":
        return network_tables(held)[table]
    if holder.name == "weather":
        return held.table if table == "weather" else held.forecasts
    return getattr(held, table) if holder.name == "calibration" else held
