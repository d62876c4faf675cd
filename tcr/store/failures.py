"""The runs that failed. They publish nothing, and leave a record of what went wrong."""

from __future__ import annotations

import datetime as dt
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tcr.store.files import DamagedStoreError, read_json, replacing, write_json

if TYPE_CHECKING:
    from tcr.store.store import Store

FAILURES = "failures"


@dataclass(frozen=True)
class Failure:
    """A failed run. `dates` are the days that it was to repair, and none where it took every candidate hour.

    `after` is the `sequence` of the store's last published run at the time. `validations` are those of the tables that
    failed an expectation.
    """

    run_id: str
    created: str
    after: int
    study: str
    timezone: str
    dates: list[str]
    reasons: list[str]
    validations: list[dict[str, Any]] = field(default_factory=list)

    @property
    def days(self) -> list[dt.date]:
        return [dt.date.fromisoformat(date) for date in self.dates]


def record_failure(store: Store, failure: Failure) -> None:
    """It is one new file, so it needs no lock."""
    with replacing(_path(store, failure.run_id)) as draft:
        write_json(draft, asdict(failure))


def failures(store: Store, study: str | None = None) -> list[Failure]:
    """Oldest first. Nothing rests on these records, so a damaged one is passed over."""
    found = []
    for path in (store.root / FAILURES).glob("*.json"):
        with suppress(DamagedStoreError):
            found.append(Failure(**read_json(path)))
    found.sort(key=lambda failure: (failure.after, failure.created))
    return [failure for failure in found if study in (None, failure.study)]


def _path(store: Store, run_id: str) -> Path:
    return store.root / FAILURES / f"{run_id}.json"
