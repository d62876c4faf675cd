"""Scores a study's stored certificates on the readings that have arrived since, for the feedback and the report."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from tcr.store.model import StoredModel

if TYPE_CHECKING:
    from tcr.calibration.feedback.margins import Feedback
    from tcr.calibration.feedback.score import Score
    from tcr.model.network import Network
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store

STAGE = "feedback"
SETTINGS = ("risk",)
# The score looks back until it meets one of these, so that its cost does not grow with the store or the grid.
MOST_DAYS, MOST_RUNS, MOST_BYTES = 31, 7, 8_000_000

Days = dict[dt.date, "Manifest"]
Readings = Callable[[pd.Timestamp, pd.Timestamp], pd.DataFrame | None]


def earlier_days(store: Store, study: str, first: pd.Timestamp, date: dt.date, before: int | None = None) -> Days:
    """The latest days that were certified before the hour `first`, in order, each with its current run.

    Args:
        store: The store.
        study: The study's name.
        first: The first hour to repair.
        date: The local day of that hour.
        before: Look at the store as it was before the run with this `sequence`. By default as it is.
    """
    runs = [run for run in store.runs(study) if before is None or run.sequence < before]
    current = {day: run for run in runs if pd.Timestamp(run.first_time) < first for day in run.dates if day <= date}
    days: Days = {}
    size = 0
    for day, run in sorted(current.items(), reverse=True)[:MOST_DAYS]:
        if len({kept.run_id for kept in (*days.values(), run)}) > MOST_RUNS or size > MOST_BYTES:
            break
        if not store.is_pruned(run):
            days[day], size = run, size + store.version_path(run.run_id, day).stat().st_size
    return dict(sorted(days.items()))


def evidence_of(days: Days) -> list[Any]:
    """All that the feedback reads of `days`, as digests. Two stores with the same content give the same."""
    model = ("network", "contingencies", "switching", "supply", "candidates", "loads", "calibration", STAGE)
    return [
        [str(day), run.days[str(day)], run.settings, [stage.digest for stage in run.stages if stage.name in model]]
        for day, run in days.items()
    ]


def feedback_from(
    store: Store,
    days: Days,
    readings: Readings,
    meters: pd.DataFrame,
    first: pd.Timestamp,
    risk: float,
    switching: pd.DataFrame | None = None,
    network: Network | None = None,
) -> Feedback:
    """The feedback for a run that asks for `risk`. The other arguments are those of `score_days`."""
    from tcr.calibration.feedback.ledger import carry_on
    from tcr.model.aliases import by_kind, with_new_ids

    latest = next((run for run in reversed(days.values()) if run.stage(STAGE)), None)
    before = None if latest is None else store.load(latest, STAGE)
    if before is not None and before.breaches is not None and network is not None:
        before = replace(before, breaches=with_new_ids(before.breaches, by_kind(network.aliases)))
    return carry_on(before, score_days(store, days, readings, meters, first, switching, network), risk)


def score_days(
    store: Store,
    days: Days,
    readings: Readings,
    meters: pd.DataFrame,
    first: pd.Timestamp,
    switching: pd.DataFrame | None = None,
    network: Network | None = None,
) -> Score | None:
    """Score the hours of `days` that end by `first`. None if no reading shows anything of them.

    Args:
        store: The store.
        days: What `earlier_days` gave.
        readings: Gives the measurements from one time up to another, or None if the study has none.
        meters: The newest calibration's verdicts on the meters.
        first: The first hour to repair. No reading from then on is asked for.
        switching: The switching log as it now stands.
        network: Today's network, with what is known of those hours. The score is under its ids.
    """
    from tcr.calibration.feedback.score import score

    parts = []
    for run in {run.run_id: run for run in days.values()}.values():
        own = {day: owner for day, owner in days.items() if owner.run_id == run.run_id}
        if part := _observe(store, run, own, readings, meters, first, switching, network):
            parts.append(part)
    if not parts:
        return None
    observed, decisions, constraints = (_stacked(tables) for tables in zip(*parts, strict=True))
    result = score(observed, decisions, constraints, days[max(days)].step_h)
    return result if len(result.hours) else None


def _observe(
    store: Store,
    run: Manifest,
    days: Days,
    readings: Readings,
    meters: pd.DataFrame,
    first: pd.Timestamp,
    switching: pd.DataFrame | None,
    today: Network | None,
) -> tuple[pd.DataFrame, ...] | None:
    from tcr.calibration.feedback.certified import Certified
    from tcr.calibration.feedback.observed import observe
    from tcr.model.aliases import by_kind, former_ids, new_ids, with_new_ids

    step = pd.Timedelta(hours=run.step_h)
    names = ("decisions", "setpoints", "constraints", "ratings", "actions")
    tables = {name: rows[rows["time"] + step <= first] for name, rows in store.read_days(days, names).items()}
    decisions = tables.pop("decisions")
    start, end = decisions["time"].min(), decisions["time"].max() + step
    later = readings(start, end) if len(decisions) else None
    if later is None or later.empty:
        return None

    model = StoredModel.of(store, run)
    network, seen, own_meters = (store.field(run, "calibration", name) for name in ("network", "seen", "meters"))
    planned = {"candidates": model.candidates(start, end), "loads": model.loads(start, end)}
    certified = Certified(model.case, network, seen=seen, **planned, **tables)
    aliases, changes = (None, None) if today is None else (today.aliases, today.changes)
    back = former_ids(model.case.network, aliases)
    later, meters = with_new_ids(later, back), with_new_ids(meters, back)
    switching = None if switching is None else with_new_ids(switching, back)
    changes = None if changes is None else changes.assign(id=new_ids(changes["id"], back["line"]))
    # What was known of a meter before those hours comes first: a fault in them must not pass for its noise.
    observed = observe(certified, later, _stacked((own_meters, meters)), switching, changes)
    observed["held"] = 0.0
    for kind, held in (store.field(run, STAGE, "held_back") or {}).items():
        of_kind = observed["kind"] == kind
        observed.loc[of_kind, "held"] = observed.loc[of_kind, "id"].map(held).fillna(0.0)
    allowed = decisions["risk"].fillna(0.0).clip(lower=run.settings["risk"])
    observed, constraints = (with_new_ids(table, by_kind(aliases)) for table in (observed, certified.constraints))
    return observed, decisions.assign(risk=allowed, stated=decisions["risk"]), constraints


def _stacked(tables: tuple[pd.DataFrame, ...]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
