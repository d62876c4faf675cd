"""Which files of an input a run reads, and their digests."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tcr.errors import InputError, Problem
from tcr.io.tabular.limits import check_file_size
from tcr.store.files import file_digest, replacing, value_digest
from tcr.store.writing import MEMOS

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile
    from tcr.store.hours import Window
    from tcr.store.store import Store

# The coarsest clock of a common file system, FAT's. A file as young could change again and keep its date.
SETTLED_NS = 2_000_000_000


def input_digests(study: StudyFile, role: str) -> dict[str, str]:
    """The digest of each file of an input, by its name relative to the study file where it lies below that.

    A folder stands for every file below it. A file that no reader would take is refused before any is hashed.
    """
    named, home = getattr(study.inputs, "networks" if role == "network" else role), study.path.parent
    paths = [file for path in named for file in _files_of(path)]
    for path in paths:
        check_file_size(path)
    try:
        return {(p.relative_to(home) if p.is_relative_to(home) else p).as_posix(): file_digest(p) for p in paths}
    except OSError as error:
        what = f"it cannot be read: {error.strerror}"
        raise InputError(Problem(str(error.filename), "", what, "Check the file and its permissions.")) from None


def within(store: Store, study: StudyFile, role: str, window: Window, code: str) -> StudyFile:
    """The study with only those files of `role` that reach into `window`, or one file if none does.

    Finding that out means a look into each file, so the store remembers the answer while a file's size and dates, and
    the `code` that looked, stay the same.
    """
    paths = getattr(study.inputs, role)
    if len(paths) < 2:
        return study
    question = [role, code, study.reading.options(role).model_dump(mode="json"), [edge.value for edge in window]]
    memory = store.root / MEMOS / f"{value_digest(question)}.json"
    reaches = _remembered(memory)
    stamps = {path: _stamp(path) for path in paths}
    touching = {path for path in paths if reaches.get(stamps[path])}
    if unknown := [path for path in paths if stamps[path] not in reaches]:
        from tcr.io.study.tables import files_in_window

        # A lone file would be let through unseen.
        asked = unknown if len(unknown) > 1 else 2 * unknown
        touching |= set(files_in_window(_with_files(study, role, asked), role, window))
        with replacing(memory) as draft:
            draft.write_text(json.dumps({stamp: path in touching for path, stamp in stamps.items() if stamp}))
    return _with_files(study, role, [path for path in paths if path in touching] or paths[-1:])


def _files_of(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def _with_files(study: StudyFile, role: str, paths: Sequence[Path]) -> StudyFile:
    return study.model_copy(update={"inputs": study.inputs.model_copy(update={role: tuple(paths)})})


def _stamp(path: Path) -> str:
    """Changes whenever the file does. Empty where that cannot be relied on."""
    status = path.stat()
    if time.time_ns() - max(status.st_mtime_ns, status.st_ctime_ns) < SETTLED_NS:
        return ""
    return value_digest([str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns])


def _remembered(memory: Path) -> dict[str, bool]:
    try:
        return dict(json.loads(memory.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
