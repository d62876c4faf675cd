"""Holds what a run says of itself, and the days that it published, against the stages that made them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from tcr.store.entry import Entry
from tcr.store.files import DamagedStoreError, read_table
from tcr.store.hours import Hours

if TYPE_CHECKING:
    from tcr.store.manifest import Manifest, StageRecord
    from tcr.store.store import Store

# The fields of a manifest that the recipes of these stages hold under the same name.
_STUDY_FIELDS = ("model", "physics", "timezone")
_STUDY_STAGES = ("network", "residuals", "repair")


def recorded_stage(store: Store, run: Manifest, record: StageRecord) -> Entry:
    """The output that `record` names. Raises `DamagedStoreError` if it is gone, or is another."""
    folder = store.stage_folder(record.name, record.key)
    if not folder.is_dir():
        what = f"the {record.name} stage of run {run.run_id} is missing; run the study again with the same inputs"
        raise DamagedStoreError(folder, what)
    entry = Entry.read(folder)
    if entry.digest != record.digest:
        raise DamagedStoreError(folder, f"it is not the output that run {run.run_id} used")
    return entry


def repaired_hours(repair: Entry) -> Hours:
    """Those that it was given, less any that the time limit left uncertified."""
    hours, left = _given_hours(repair), repair.facts.get("uncertified")
    return hours.without(Hours.from_json(left).times) if left else hours


def _given_hours(repair: Entry) -> Hours:
    return Hours.from_json(repair.recipe["values"]["hours"])


def manifest_faults(run: Manifest, stages: Sequence[Entry]) -> Iterator[str]:
    """Where `run.json` differs from what its `stages`, in their order, were made from."""
    for stage in stages:
        yield from _setting_faults(run, stage)
        yield from _earlier_stage_faults(stage, stages)
    yield from _input_faults(run, stages)
    yield from _hour_faults(run, stages)


def day_faults(store: Store, run: Manifest, repair: Entry) -> Iterator[str]:
    """A published day is the repair stage's own, with the run's id added."""
    from tcr.store.blocks import read_days

    for date, made in read_days(repair.folder, run.timezone):
        if str(date) not in run.days:
            continue
        published = read_table(store.version_path(run.run_id, date))
        published = published.select([name for name in published.column_names if name != "run_id"])
        if published.equals(made):
            continue
        if published.schema != made.schema or len(published) != len(made):
            yield f"{date}: the day has other hours or columns than its repair stage made"
            continue
        for row, time in enumerate(made["time"].to_pandas()):
            if not published.slice(row, 1).equals(made.slice(row, 1)):
                yield f"{time}: this certificate is not the one that its repair stage made"


def _setting_faults(run: Manifest, stage: Entry) -> Iterator[str]:
    values = stage.recipe["values"] if stage.name in _STUDY_STAGES else {}
    used = stage.recipe["settings"] | {name: values[name] for name in _STUDY_FIELDS if name in values}
    stated = run.settings | {name: getattr(run, name) for name in _STUDY_FIELDS}
    for name, value in used.items():
        if stated.get(name) != value:
            yield f"run.json: {name} is {stated.get(name)!r}, but its {stage.name} stage was made with {value!r}"


def _earlier_stage_faults(stage: Entry, stages: Sequence[Entry]) -> Iterator[str]:
    listed = {(other.name, other.digest) for other in stages}
    for name, ingredient in stage.recipe["inputs"].items():
        digest = ingredient.partition(":")[2]
        if (name, digest) not in listed:
            yield f"run.json: its {stage.name} stage was made from a {name} stage that it does not list"


def _input_faults(run: Manifest, stages: Sequence[Entry]) -> Iterator[str]:
    read = {role: digests for stage in stages for role, digests in stage.recipe["files"].items()}
    for role in sorted({*read, *run.inputs}):
        if read.get(role) != run.inputs.get(role):
            yield f"run.json: the files of its {role} input are not those that its stages read"


def _hour_faults(run: Manifest, stages: Sequence[Entry]) -> Iterator[str]:
    from tcr.store.model import STAGES

    repair = next((stage for stage in stages if stage.name == "repair"), None)
    if repair is None:
        if run.days or any(stage.name == "candidates" for stage in stages):
            yield "run.json: it has candidates or days, but lists no repair stage"
        return
    for stage in stages:
        # Feedback that widens no margin is kept from the repair.
        shapes_model = stage.name in STAGES and stage.facts.get("widens", True)
        if shapes_model and stage.name not in repair.recipe["inputs"]:
            yield f"run.json: it lists a {stage.name} stage that its repair was not given"

    hours = _given_hours(repair)
    due = {"step_h": hours.step_h, "first_time": hours.first.isoformat(), "last_time": hours.times[-1].isoformat()}
    due["uncertified"] = repair.facts.get("uncertified")
    for name, value in due.items():
        if getattr(run, name) != value:
            yield f"run.json: {name} is {getattr(run, name)!r}, but its repair stage was made with {value!r}"
    repaired = set(repaired_hours(repair).dates(repair.recipe["values"]["timezone"]))
    for date in sorted(repaired - set(run.dates)):
        yield f"run.json: it lacks the day {date}, which its repair stage made"
    for date in sorted(set(run.dates) - repaired):
        yield f"run.json: it lists the day {date}, which its repair stage did not make"
