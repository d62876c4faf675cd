"""Makes a function a cached task."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

import pandas as pd
from pydantic import BaseModel

from tcr.errors import InputError, Passing
from tcr.io.networks.formats import library_versions
from tcr.progress import OutOfTime, seconds_left
from tcr.store import cache
from tcr.store.entry import Entry, Output
from tcr.store.files import DamagedStoreError, value_digest
from tcr.store.fingerprint import Code, declared_settings, fingerprint
from tcr.store.hours import Hours
from tcr.store.manifest import StageRecord
from tcr.store.sources import input_digests, within

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile
    from tcr.store.store import Store
    from tcr_tasks.engine import Engine

Arguments = ParamSpec("Arguments")
# The modules of the tasks declared so far.
TASK_MODULES: set[str] = set()


@dataclass
class Run:
    """One run of a study. `entries` and `records` grow as its stages finish, and `files` holds its inputs' digests."""

    store: Store
    study: StudyFile
    engine: Engine
    entries: dict[str, Entry] = field(default_factory=dict)
    records: list[StageRecord] = field(default_factory=list)
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Job:
    """What a task works with. It may use only those parts of `study` that its `stage` declares.

    Files that it writes to `folder` join its output. `attempt` is the same task's last output that was cut short.
    """

    store: Store
    study: StudyFile
    engine: Engine
    folder: Path
    attempt: Entry | None = None

    def source(self, role: str) -> str:
        """Names an input's files in a message."""
        first, *others = getattr(self.study.inputs, role) or [self.study.path]
        return f"{first} and {len(others)} more" if others else str(first)


def load(entry: Entry | None) -> Any:
    """An earlier stage's result, or None where the study has no such stage."""
    return None if entry is None else entry.load()


def stage(
    *,
    name: str = "",
    files: Sequence[str] = (),
    study: Sequence[str] = (),
    settings: Sequence[str] = (),
    fetched: bool = False,
) -> Callable[[Callable[Concatenate[Job, Arguments], Output]], Callable[Concatenate[Run, Arguments], Entry]]:
    """Turn `compute(job, ...)` into a task `compute(run, ...)`, which is skipped if the store holds its output.

    The key is made of the task's arguments, the code that its module can reach, and what is declared here.

    Args:
        name: The stage's name, if it is not the function's.
        files: The inputs that it reads. With an argument `window`, only the files of the first that reach into it.
        study: The study's other fields that it reads.
        settings: The settings that it reads, each by name or as a module that lists them in `SETTINGS`.
        fetched: The output cannot be computed again, so it outlives changes to the code.
    """

    def decorate(compute: Callable[Concatenate[Job, Arguments], Output]) -> Any:
        stage_name = name or compute.__name__
        parameters = list(inspect.signature(compute).parameters)[1:]
        TASK_MODULES.add(compute.__module__)

        @wraps(compute)
        def task(run: Run, *arguments: Any, **named: Any) -> Entry:
            began = time.perf_counter()
            earlier = [value for value in (*arguments, *named.values()) if isinstance(value, Entry)]
            given = dict(zip(parameters, arguments, strict=False)) | named
            values = {key: value for key, value in given.items() if not isinstance(value, Entry | None)}
            code = Code("", {}) if fetched else fingerprint(compute.__module__)
            window = values.get("window")
            study_file = within(run.store, run.study, files[0], window, code.digest) if window else run.study
            digests = _digests(study_file, files)
            values |= _reading(run.study, files) | {part: getattr(run.study, part) for part in study}
            recipe = {
                "code": code.digest,
                "libraries": code.libraries | _network_libraries(study_file, files),
                "settings": {setting: getattr(run.study.settings, setting) for setting in _spelt_out(settings)},
                "inputs": {entry.name: cache.as_ingredient(entry) for entry in earlier},
                "files": digests,
                "values": _plain(values),
            }

            def computed(folder: Path) -> Output:
                attempt = cache.last_attempt(run.store, stage_name, recipe)
                try:
                    seconds_left()
                    output = compute(Job(run.store, study_file, run.engine, folder, attempt), *arguments, **named)
                except OutOfTime:
                    raise OutOfTime(_too_late(stage_name)) from None
                _require_unchanged(run.study, digests, _digests(study_file, files))
                return output.relative_to(run.study.path.parent)

            found = _find(run, stage_name, recipe)
            entry = run.engine.step(
                stage_name,
                lambda: found or cache.build(run.store, stage_name, recipe, computed),
                after=[entry.name for entry in earlier],
                cached=bool(found),
            )
            run.entries[stage_name] = entry
            run.files |= digests
            seconds = round(time.perf_counter() - began, 3)
            run.records.append(StageRecord(stage_name, entry.key, bool(found), seconds, entry.digest))
            return entry

        return task

    return decorate


def _too_late(stage_name: str) -> str:
    return (
        f"The time limit came at the {stage_name} stage, before any hour was certified, so nothing is published. "
        "The stages that finished are kept. Run again, or raise time_limit_s."
    )


def _spelt_out(settings: Sequence[str]) -> list[str]:
    return [name for entry in settings for name in (declared_settings(entry) if "." in entry else [entry])]


def _digests(study: StudyFile, roles: Sequence[str]) -> dict[str, dict[str, str]]:
    return {role: digests for role in roles if (digests := input_digests(study, role))}


def _network_libraries(study: StudyFile, roles: Sequence[str]) -> dict[str, str]:
    """The optional libraries that read the network's file, which may hold the loads and candidates too."""
    network = study.inputs.network
    reads_it = any(getattr(study.inputs, role) in (network, (network,)) for role in roles)
    return library_versions(network) if reads_it else {}


def _reading(study: StudyFile, roles: Sequence[str]) -> dict[str, Any]:
    """How the cells of these inputs are understood."""
    tables = [role for role in roles if hasattr(study.reading, role)]
    return {"timezone": study.timezone, "reading": [study.reading.options(role) for role in tables]} if tables else {}


def _plain(value: Any) -> Any:
    """A value as it stands in a key."""
    match value:
        case dict():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
        case Entry():
            return value.digest
        case Hours():
            return value.to_json()
        case pd.Timestamp():
            return value.isoformat()
        case pd.DataFrame():
            return value_digest(value.to_csv())
        case BaseModel():
            return value.model_dump(mode="json", exclude_unset=True)
        case _ if hasattr(value, "key_parts"):
            return _plain(value.key_parts())
    return value


def _find(run: Run, name: str, recipe: dict[str, Any]) -> Entry | None:
    try:
        return cache.find(run.store, name, cache.key_of(name, recipe))
    except DamagedStoreError as damage:
        run.engine.say(f"Rebuilding a damaged stage. {damage}")
        return None


def _require_unchanged(study: StudyFile, before: dict[str, Any], after: dict[str, Any]) -> None:
    for role in before | after:
        if before.get(role) != after.get(role):
            what = f"the {role} input changed while it was read"
            raise InputError(Passing(str(study.path), "", what, "Run again once it is complete."))
