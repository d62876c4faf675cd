"""Tells people how a run went: a record in the store, and a message under `[notify]`. None of it needs Prefect."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tcr.errors import InputError
from tcr.store.continuity import date_ranges
from tcr.store.failures import Failure, record_failure
from tcr.store.manifest import new_run_id
from tcr.store.writing import existing_or_new
from tcr_contracts.results import FailedExpectation
from tcr_flows import notify
from tcr_flows.terminal import mention
from tcr_flows.wording import EXPECTED, put_on_clock, reasons

if TYPE_CHECKING:
    from tcr.io.study.study_file import Outline


@dataclass(frozen=True)
class Subject:
    """What a run is about, as far as that is known even if its study cannot be read.

    `dates` are empty for every candidate hour. `remark` says how the run departs from the study.
    """

    study: Outline
    store: Path
    dates: Sequence[dt.date] = ()
    remark: str = ""

    @property
    def name(self) -> str:
        name = f"{self.study.name} {date_ranges(self.dates) or 'all hours'}"
        return f"{name} ({self.remark})" if self.remark else name


def record(subject: Subject, error: Exception) -> None:
    """Leave the failure in the store, unless the store is what is at fault."""
    problems = error.problems if isinstance(error, InputError) else ()
    failed = {id(each.validation): each.validation for each in problems if isinstance(each, FailedExpectation)}
    now = dt.datetime.now(dt.UTC)
    with suppress(*EXPECTED):
        store = existing_or_new(subject.store)
        after = max((run.sequence for run in store.runs()), default=0)
        about = subject.study.name, subject.study.timezone, [str(date) for date in subject.dates]
        failure = Failure(new_run_id(now), now.isoformat(), after, *about, reasons(error), list(failed.values()))
        record_failure(store, failure)


def send(
    subject: Subject, verdict: str, lines: Sequence[str], ending: Sequence[str], warn: Callable[[str], None]
) -> None:
    for fault in notify.send(subject.study.notify, f"tcr: {subject.name} {verdict}", lines, ending):
        warn(f"A notification was not sent. {fault}")


def is_told(error: Exception) -> bool:
    return getattr(error, "tcr_told", False)


def mark_told(error: Exception) -> None:
    vars(error)["tcr_told"] = True


@contextmanager
def telling_failure(subject: Subject) -> Iterator[None]:
    """For what fails before a flow has begun, such as a missing file or a Prefect server that is down."""
    try:
        yield
    except Exception as error:
        if not is_told(error) and subject.study.exists:
            put_on_clock(error, subject.study.timezone)
            record(subject, error)
            send(subject, "failed", reasons(error), (), mention)
        raise
