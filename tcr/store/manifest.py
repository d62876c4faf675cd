"""What a run records about itself, as `run.json`."""

from __future__ import annotations

import datetime as dt
import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from tcr.store.files import FORMAT_VERSION


@dataclass(frozen=True)
class StageRecord:
    """The version of a stage that a run used."""

    name: str
    key: str
    cached: bool
    seconds: float
    digest: str


@dataclass(frozen=True)
class Manifest:
    """One published run.

    `sequence` orders the runs of a store. `inputs` maps each input's role to the digests of its files, named relative
    to the study file. `days` maps each local date to the digest of its certificates. `statuses` counts the hours of
    each status, and `costs` sums the cost columns of `decisions`. A run without candidates has no days, and its times
    are those that it rates. `missing_runs` holds the numbers of earlier runs that this one was first to find gone.
    `uncertified` holds the `Hours` that the time limit left undone. They count among its times, but not its days.
    """

    run_id: str
    sequence: int
    created: str
    study: str
    model: str
    physics: str
    timezone: str
    step_h: float
    first_time: str
    last_time: str
    settings: dict[str, Any]
    inputs: dict[str, dict[str, str]]
    versions: dict[str, str]
    stages: tuple[StageRecord, ...]
    days: dict[str, str]
    findings_digest: str
    statuses: dict[str, int]
    costs: dict[str, float]
    warnings: tuple[str, ...] = ()
    format_version: int = FORMAT_VERSION
    missing_runs: tuple[int, ...] = ()
    uncertified: dict[str, Any] | None = None

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> Manifest:
        typed: dict[str, Any] = {
            "costs": {"forecast_error_cost": 0.0} | body["costs"],
            "stages": tuple(StageRecord(**stage) for stage in body["stages"]),
            "warnings": tuple(body["warnings"]),
            "missing_runs": tuple(body.get("missing_runs", ())),
        }
        return cls(**body | typed)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def dates(self) -> list[dt.date]:
        return sorted(map(dt.date.fromisoformat, self.days))

    def stage(self, name: str) -> StageRecord | None:
        return next((stage for stage in self.stages if stage.name == name), None)


def new_run_id(now: dt.datetime) -> str:
    return f"{now:%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"


def missing_run_numbers(runs: Sequence[Manifest]) -> list[int]:
    """The gaps in the numbers of a store's runs."""
    present = {run.sequence for run in runs}
    return [number for number in range(1, max(present, default=0)) if number not in present]
