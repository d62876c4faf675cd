"""A scheduled run waits for late files, and tries again after a failure that may pass."""

from __future__ import annotations

import datetime as dt
import errno
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from tcr.errors import InputError, Missing, Passing
from tcr.io.study.study_file import inspect_study_file
from tcr.store.partial import intervals_in, share_in_words
from tcr.store.writing import writing
from tcr_flows.inputs import read_inputs
from tcr_flows.wording import put_on_clock, reasons
from tcr_tasks.engine import Engine
from tcr_tasks.stage import Run

if TYPE_CHECKING:
    from tcr.io.study.study_file import StudyFile

Result = TypeVar("Result")
Say = Callable[[str], None]

LOOK_EVERY_S = 5.0
# A faulty file that changed this recently may be half written.
SETTLING_S = 30.0
RETRY_AFTER_S = (15.0, 60.0, 300.0)
_LASTING = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.ENOTDIR, errno.EISDIR)


def now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


def await_inputs(
    read_study: Callable[[], StudyFile], path: Path, store: Path, date: dt.date, deadline: dt.datetime, say: Say
) -> None:
    """Return once the day's inputs are whole, or wrong in a way that waiting will not mend, or at the `deadline`."""
    seen, said = None, None
    while now() < deadline:
        stamps = _stamps(path)
        if stamps != seen:
            lacking, may_be_half_written = _lacking(read_study, store, date, stamps, deadline, say)
            if not lacking:
                return
            # Such a file is read again even if it stays as it is, until it has settled.
            seen = None if may_be_half_written else stamps
            if lacking != said:
                say(f"Waiting until {deadline:%H:%M} for the inputs. {lacking}")
                said = lacking
        time.sleep(max(0.0, min(LOOK_EVERY_S, (deadline - now()).total_seconds())))


def with_retries(attempt: Callable[[], Result], say: Say) -> Result:
    for pause_s in RETRY_AFTER_S:
        try:
            return attempt()
        except (InputError, OSError) as error:
            if not _may_pass(error):
                raise
            say(f"Trying again in {pause_s:.0f} s. {reasons(error)[0]}")
        time.sleep(pause_s)
    return attempt()


def _may_pass(error: InputError | OSError) -> bool:
    if isinstance(error, InputError):
        return all(isinstance(problem, Passing) for problem in error.problems)
    return error.errno not in _LASTING


def _lacking(
    read_study: Callable[[], StudyFile],
    store: Path,
    date: dt.date,
    stamps: dict[Path, tuple[int, float]],
    deadline: dt.datetime,
    say: Say,
) -> tuple[str, bool]:
    """What is still to come, if anything; and whether that is only a guess from a file's age."""
    try:
        study = read_study()
        with writing(store, say) as opened:
            given = read_inputs(Run(opened, study, Engine()), [date], fetch=False)
    except InputError as error:
        put_on_clock(error, str(deadline.tzinfo))
        if late := [problem for problem in error.problems if isinstance(problem, Missing | Passing)]:
            return str(late[0]), False
        is_fresh = any(0 <= time.time() - changed < SETTLING_S for _, changed in stamps.values())
        return (str(error.problems[0]), True) if is_fresh else ("", False)
    except OSError:
        return "", False  # the run itself meets it, and tries again
    count, step_h = len(given.hours.times), given.hours.step_h
    whole = intervals_in(date, study.timezone, step_h)
    if given.candidates and count < whole:
        return f"The candidates hold {share_in_words(count, whole, step_h)} of {date}.", False
    return "", False


def _stamps(study: Path) -> dict[Path, tuple[int, float]]:
    """The size and time of the study file and of every file that it names."""
    paths, stamps = [study], {}
    with suppress(InputError):
        for _, named in inspect_study_file(study)[0].inputs:
            paths += [path for path in (named if isinstance(named, tuple) else [named]) if isinstance(path, Path)]
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            stamps[path] = status.st_size, status.st_mtime
    return stamps
