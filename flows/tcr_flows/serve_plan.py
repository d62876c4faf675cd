"""What `tcr serve` hands to its runner."""

from __future__ import annotations

from pathlib import Path

from pydantic import BaseModel


class Served(BaseModel, frozen=True):
    name: str
    path: Path
    timezone: str


class Plan(BaseModel, frozen=True):
    """Paths are absolute. `own` says that `tcr serve` started the server, so that nobody else serves on it."""

    studies: list[Served]
    cron: str
    store: Path
    workers: int
    api: str
    own: bool
