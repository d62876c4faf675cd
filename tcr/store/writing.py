"""Changing a store: one writer at a time, and every change a rename."""

from __future__ import annotations

import datetime as dt
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tcr.errors import InputError, Problem
from tcr.store.files import (
    FORMAT_VERSION,
    file_digest,
    move_into_place,
    read_table,
    read_versioned_json,
    sync,
    write_json,
    write_table,
)
from tcr.store.manifest import Manifest
from tcr.store.store import RUN_FILE, STORE_FILE, TRIALS, Store

# Memos only save time, and can be deleted at any moment.
DRAFTS, PENDING, MEMOS, LOCK_FILE = ".drafts", ".pending", ".memos", ".writer"
OWN_FOLDERS = (DRAFTS, PENDING, MEMOS, "stages", "runs", "certificates", "reports", "failures", "schedules", TRIALS)
# What Arrow reads as one in a folder's name.
_WHOLE_NUMBER = re.compile(r"[+-]?\d+|0[xX][\da-fA-F]+")


def require_writable(folder: Path, option: str) -> None:
    nearest = next(path for path in (folder.resolve(), *folder.resolve().parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        what = f"{nearest} is not a folder that can be written to"
        raise InputError(Problem(str(folder), "", what, f"Give {option} another folder."))


@contextmanager
def locked(store: Store, say: Callable[[str], None] = print) -> Iterator[None]:
    """Hold the operating system's lock on the store. It ends with the process, however that ends."""
    lock = FileLock(store.root / LOCK_FILE)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say(f"Waiting for another run to finish with {store.root}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def writing(root: Path, say: Callable[[str], None] = print, *, adding: bool = True) -> Iterator[Store]:
    """Create or open a store as its only writer, and finish or discard what a killed writer left.

    Before `adding` to an older store, it is marked with this format version, so that older releases refuse all of it.
    """
    store = Store(root.resolve())
    require_writable(root, "--store")
    store.root.mkdir(parents=True, exist_ok=True)
    with locked(store, say):
        if not (store.root / STORE_FILE).exists():
            _create(store)
        elif read_versioned_json(store.root / STORE_FILE)[0] < FORMAT_VERSION and adding:
            _mark(store)
        _finish_pending(store)
        for draft in store.root.glob(f"{DRAFTS}/*"):
            shutil.rmtree(draft, ignore_errors=True)
        for draft in (*store.root.glob("reports/.*.tmp"), *store.root.glob("runs/*/.*.tmp")):
            draft.unlink()
        yield store


def existing_or_new(root: Path) -> Store:
    """The store, to add a file that needs no lock. It does not wait for a writer unless there is no store yet."""
    if not (root / STORE_FILE).exists():
        with writing(root, lambda line: None):
            pass
    return Store.open(root)


def _create(store: Store) -> None:
    # `prune` deletes under stages/, so a store never adopts folders that it did not make.
    if taken := [name for name in OWN_FOLDERS if name != DRAFTS and (store.root / name).exists()]:
        what = f"it is not a store, and already holds {taken[0]}/"
        raise InputError(Problem(str(store.root), "", what, "Give --store a new or empty folder."))
    _mark(store)


def _mark(store: Store) -> None:
    with draft_folder(store) as draft:
        write_json(draft / STORE_FILE, {})
        move_into_place(draft / STORE_FILE, store.root / STORE_FILE)


@contextmanager
def draft_folder(store: Store) -> Iterator[Path]:
    """A folder that no reader looks at, removed at the end unless it was moved into place."""
    folder = store.root / DRAFTS / uuid.uuid4().hex
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def discard(store: Store, folder: Path) -> None:
    """Remove a folder in one step, as far as readers can tell."""
    (store.root / DRAFTS).mkdir(exist_ok=True)
    with suppress(FileNotFoundError):
        shutil.rmtree(folder.replace(store.root / DRAFTS / uuid.uuid4().hex))


def commit_run(store: Store, draft: Path, run: Manifest) -> None:
    """Publish the run whose day files lie in `draft`.

    Every byte is on the disk before the first rename, so a full disk publishes nothing. Renaming the run's folder is
    the commit; if the writer dies after it, the next one moves the remaining days into the dataset.
    """
    write_json(draft / RUN_FILE, run.to_json())
    with draft_folder(store) as copies:
        for date in run.dates:
            sync(Path(shutil.copyfile(draft / f"{date}.parquet", copies / str(date))))
        move_into_place(copies, store.root / PENDING / run.run_id)
    try:
        for date in run.dates:
            store.current_path(run.study, date).parent.mkdir(parents=True, exist_ok=True)
        move_into_place(draft, store.run_folder(run.run_id))
    finally:
        _finish_pending(store)


def seal_report(store: Store, run_id: str, to_act_on: Sequence[str] = ()) -> None:
    """Record the digest of a run's report, which is written after its manifest, and what it says to act on."""
    with draft_folder(store) as draft:
        write_json(draft / "seal", {"digest": file_digest(store.report_path(run_id)), "to_act_on": list(to_act_on)})
        move_into_place(draft / "seal", store.report_seal_path(run_id))


def pending_days(store: Store, run_id: str) -> list[dt.date]:
    """The days of a committed run that have yet to replace their predecessors in the dataset."""
    return sorted(dt.date.fromisoformat(path.name) for path in (store.root / PENDING / run_id).glob("????-??-??"))


def _finish_pending(store: Store) -> None:
    for folder in sorted((store.root / PENDING).glob("*/")):
        if store.run_folder(folder.name).exists():
            study = store.manifest(folder.name).study
            for date in pending_days(store, folder.name):
                if _WHOLE_NUMBER.fullmatch(study):
                    _add_placeholder(store, like=folder / str(date))
                move_into_place(folder / str(date), store.current_path(study, date))
        shutil.rmtree(folder)


def _add_placeholder(store: Store, like: Path) -> None:
    """pandas would otherwise take a study named 2026 for a number, and fail on a filter for its name."""
    if not store.placeholder_path.exists():
        with draft_folder(store) as draft:
            write_table(draft / "empty", read_table(like).slice(0, 0))
            move_into_place(draft / "empty", store.placeholder_path)
