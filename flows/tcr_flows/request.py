"""What a run is asked to do, checked before a server starts."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from tcr.errors import InputError, Problem
from tcr.io.study.study_file import inspect_study_file, outline_of, read_study_file
from tcr.model.settings import Settings
from tcr.store.out import check_out
from tcr.store.store import TRIALS
from tcr.store.writing import existing_or_new, require_writable
from tcr_flows.telling import Subject

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile


def read_request(study: str, store: str, out: str | None, method: str | None, risk: float | None) -> StudyFile:
    """The study, with the settings that the caller overrides."""
    study_file = read_study_file(study)
    settings = overridden(study_file.settings, method, risk)
    require_writable(Path(store), "--store")
    if out:
        check_out(Path(out), study_file, Path(store))
    return study_file.model_copy(update={"settings": settings})


def overridden(settings: Settings, method: str | None, risk: float | None) -> Settings:
    overrides = {name: value for name, value in {"method": method, "risk": risk}.items() if value is not None}
    try:
        return Settings.model_validate(settings.model_dump() | overrides)
    except ValidationError as error:
        faults = error.errors()
        raise InputError(
            *(Problem(f"--{f['loc'][0]}", "", f"found {f['input']!r}", f"{f['msg']}.") for f in faults)
        ) from None


def subject_of(
    study: str, store: str, method: str | None, risk: float | None, *, trial: bool, from_form: bool = False
) -> Subject:
    """Whoever tries another method in the UI's form does not mean to replace the day's orders, so that is a trial."""
    if from_form and method is not None:
        with suppress(InputError):
            trial = trial or method != inspect_study_file(study)[0].settings.method
    overrides = [f"{name} {value}" for name, value in (("method", method), ("risk", risk)) if value is not None]
    remark = ", ".join(["trial", *overrides] if trial else overrides)
    if trial:
        # Made first, since a store adopts no folder that is already in its place.
        with suppress(InputError, OSError):
            existing_or_new(Path(store))
    return Subject(outline_of(study), Path(store) / TRIALS if trial else Path(store), remark=remark)
