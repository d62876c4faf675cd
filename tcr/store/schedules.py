"""When each study is served, kept in the store so that `tcr status` knows which day is due."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from tcr.store.files import DamagedStoreError, read_json, replacing, value_digest, write_json

if TYPE_CHECKING:
    from tcr.store.store import Store

SCHEDULES = "schedules"


@dataclass(frozen=True)
class Schedule:
    """`cron` and `wait_until` are on the study's clock. A study that `replays` repairs no day in particular."""

    study: str
    timezone: str
    cron: str = "0 6 * * *"
    wait_until: str | None = None
    replays: bool = False


def record_schedule(store: Store, schedule: Schedule) -> None:
    with replacing(store.root / SCHEDULES / f"{value_digest(schedule.study)[:16]}.json") as draft:
        write_json(draft, asdict(schedule))


def schedules(store: Store) -> dict[str, Schedule]:
    """By the study's name. The next `tcr serve` writes a damaged one again."""
    found = []
    for path in sorted((store.root / SCHEDULES).glob("*.json")):
        with suppress(DamagedStoreError):
            found.append(Schedule(**read_json(path)))
    return {schedule.study: schedule for schedule in found}
