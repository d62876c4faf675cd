"""What `tcr serve` hands to its runner."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel

from tcr.store.schedules import Schedule

if TYPE_CHECKING:
    from tcr.io.study.study_file import Outline


class Served(BaseModel, frozen=True):
    name: str
    path: Path
    timezone: str
    waits: bool = False
    replays: bool = False


class Plan(BaseModel, frozen=True):
    """Paths are absolute. `own` says that `tcr serve` started the server, so that nobody else serves on it."""

    studies: list[Served]
    cron: str
    store: Path
    workers: int
    api: str
    own: bool


def schedule_of(study: Outline, cron: str) -> Schedule:
    wait_until = study.schedule.wait_until
    return Schedule(
        study.name, study.timezone, cron, None if wait_until is None else str(wait_until), study.schedule.replay
    )
