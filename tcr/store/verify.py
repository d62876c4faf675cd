"""Checks a store: every digest, each run against its stages, every certificate, and the midnights between runs."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tcr.store.days import TABLES, flatten_days
from tcr.store.entry import Entry
from tcr.store.files import DamagedStoreError, read_json, read_table, require_digest
from tcr.store.manifest import Manifest, missing_run_numbers
from tcr.store.midnight import DAY, broken_published_midnight
from tcr.store.provenance import day_faults, manifest_faults, recorded_stage, repaired_hours
from tcr.store.store import FINDINGS_FILE, Store
from tcr.store.writing import pending_days

if TYPE_CHECKING:
    from tcr.model.case import Case
    from tcr.store.model import StoredModel

DAYS_AT_ONCE = 31


@dataclass
class Verdict:
    """What was checked, a line for each fault, and one for each sort of claim that is `unchecked`.

    The `pruned` runs have only their digests left to check. `stopped_short` is the most that iterated repairs paid for
    stopping short of their limits.
    """

    faults: list[str] = field(default_factory=list)
    files: int = 0
    runs: int = 0
    intervals: int = 0
    not_safe: int = 0
    pruned: int = 0
    unchecked: list[str] = field(default_factory=list)
    stopped_short: float = 0.0

    @contextmanager
    def noting_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedStoreError as damage:
            self.faults.append(str(damage))

    def add(self, run: Manifest, faults: Iterable[str]) -> None:
        self.faults += [f"run {run.run_id}, {fault}" for fault in faults]

    def check_file(self, path: Path, digest: str) -> bool:
        self.files += 1
        with self.noting_damage():
            require_digest(path, digest)
            return True
        return False


def verify_store(store: Store, run_id: str | None = None, say: Callable[[str], None] = lambda line: None) -> Verdict:
    """Check every digest, and the certificates of every run or of the one given."""
    verdict, runs = Verdict(), []
    for name in store.run_ids():
        with verdict.noting_damage():
            runs.append(store.manifest(name))
    runs.sort(key=lambda run: run.sequence)
    _check_run_numbers(store, runs, verdict)
    for folder in sorted(store.root.glob("stages/*/*/")):
        with verdict.noting_damage():
            for name, digest in Entry.read(folder).files.items():
                verdict.check_file(folder / name, digest)
    changed = _check_dataset(store, runs, verdict)
    current = set({(run.study, date): run.run_id for run in runs for date in run.dates}.values())
    for run in runs:
        verdict.check_file(store.run_folder(run.run_id) / FINDINGS_FILE, run.findings_digest)
        _check_report(store, run, verdict)
        with verdict.noting_damage():
            store.validations(run)
        paths = {date: store.version_path(run.run_id, date) for date in run.dates}
        for date, path in paths.items():
            # A changed day is read as it stands, so that the checks below can name the hour and the unit.
            if verdict.check_file(path, run.days[str(date)]):
                paths[date] = changed.get((run.run_id, date), path)
        with verdict.noting_damage():
            if store.is_pruned(run):
                if run.run_id in current:
                    raise DamagedStoreError(store.pruned_path(run.run_id), "a run with a current day is never pruned")
                verdict.pruned += 1
                continue
            repair = _check_stages(store, run, verdict)
            if run_id in (None, run.run_id):
                say(f"Checking run {run.run_id}")
                _check_certificates(store, run, repair, paths, verdict)
    _check_midnights(store, runs, run_id, verdict)
    if verdict.stopped_short:
        cost = f"{verdict.stopped_short:.3g}"
        verdict.unchecked.append(f"costs to within {cost} in all, which iterated repairs paid to stop short of limits")
    verdict.faults = list(dict.fromkeys(verdict.faults))
    return verdict


def _check_run_numbers(store: Store, runs: list[Manifest], verdict: Verdict) -> None:
    """A run that is gone is a fault until a later run has found it gone, and has said so."""
    reported = {number for run in runs for number in run.missing_runs}
    for number in missing_run_numbers(runs):
        if number in reported:
            verdict.unchecked.append(f"run number {number}, which was taken out of the store")
        else:
            cure = "restore it, or move what is left of it out of the store and run its days again"
            verdict.faults.append(f"{store.root / 'runs'}: run number {number} is missing or damaged; {cure}")


def _check_stages(store: Store, run: Manifest, verdict: Verdict) -> Entry | None:
    """Every stage of the run is there, and was made from what the run says. Returns its repair stage."""
    stages = []
    for record in run.stages:
        with verdict.noting_damage():
            stages.append(recorded_stage(store, run, record))
    if len(stages) == len(run.stages):
        verdict.add(run, manifest_faults(run, stages))
    return next((stage for stage in stages if stage.name == "repair"), None)


def _check_midnights(store: Store, runs: list[Manifest], run_id: str | None, verdict: Verdict) -> None:
    """Each run can be sound by itself while the current days, taken together, cannot be followed."""
    for study in sorted({run.study for run in runs}):
        days = {date: run for run in runs if run.study == study for date in run.dates}
        for day, run in sorted(days.items()):
            if run_id in (None, run.run_id, days.get(day - DAY, run).run_id):
                with verdict.noting_damage():
                    if broken := broken_published_midnight(store, days, day):
                        verdict.faults.append(f"study {study}, run {run.run_id}: {broken}")


def _check_report(store: Store, run: Manifest, verdict: Verdict) -> None:
    """A report proves nothing and may be deleted. One that is kept must be as written."""
    if (seal := store.report_seal_path(run.run_id)).exists():
        with verdict.noting_damage():
            digest = read_json(seal)["digest"]
            if (report := store.report_path(run.run_id)).exists():
                verdict.check_file(report, digest)


def _check_dataset(store: Store, runs: list[Manifest], verdict: Verdict) -> dict[tuple[str, dt.date], Path]:
    """Each day of the dataset must be its newest version, and nothing else may lie there. Returns those changed."""
    current: dict[Path, tuple[Manifest, dt.date] | None] = {}
    for run in runs:
        pending = pending_days(store, run.run_id)
        for date in run.dates:
            path = store.current_path(run.study, date)
            current[path] = current.get(path) if date in pending else (run, date)
    changed = {}
    for path, owner in current.items():
        if owner and not verdict.check_file(path, owner[0].days[str(owner[1])]) and path.exists():
            changed[owner[0].run_id, owner[1]] = path
    for path in sorted(store.root.glob("certificates/**/*.parquet")):
        if path == store.placeholder_path:
            with verdict.noting_damage():
                if len(read_table(path)):
                    verdict.faults.append(f"{path}: it must have no rows; delete the file")
        elif not current.get(path):
            verdict.faults.append(f"{path}: no run published this file; run that day again, or delete the file")
    return changed


def _check_certificates(
    store: Store, run: Manifest, repair: Entry | None, paths: dict[dt.date, Path], verdict: Verdict
) -> None:
    from tcr.model.certificates import Certificates
    from tcr.store.model import StoredModel
    from tcr.verifier.verify import examine

    model = StoredModel.of(store, run)
    if "calibration" not in model.entries:
        raise DamagedStoreError(store.run_folder(run.run_id), "its manifest lists no calibration stage")
    verdict.add(run, _findings_faults(store.findings(run), model))
    verdict.runs += 1
    if repair is None or not set(repair.recipe["inputs"]) <= {stage.name for stage in run.stages}:
        return
    with verdict.noting_damage():
        verdict.add(run, day_faults(store, run, repair))

    hours, decisions = repaired_hours(repair), []
    for dates in _together(run.dates, model.case):
        due = hours.on(dates, run.timezone)
        if due.times.empty:
            continue
        with verdict.noting_damage():
            certificates = Certificates(**_read([paths[date] for date in dates]))
            decisions.append(certificates.decisions)
            found = examine(
                certificates,
                model.case,
                model.belief,
                model.candidates(due.first, due.end),
                model.loads(due.first, due.end),
                model.previous,
                weather_ratings=model.ratings,
                timezone=run.timezone,
                version=run.format_version,
            )
            verdict.add(run, found.faults)
            verdict.unchecked += [claim for claim in found.unchecked if claim not in verdict.unchecked]
            verdict.stopped_short += max(found.stopped_short.values(), default=0.0)
            verdict.intervals += len(certificates.decisions)
            verdict.not_safe += int((certificates.decisions["risk"] == 1).sum())
    if decisions:
        verdict.add(run, _summary_faults(run, pd.concat(decisions)))


def _findings_faults(findings: pd.DataFrame, model: StoredModel) -> Iterator[str]:
    """A run's findings are a copy of its calibration's."""
    due = model.calibration.findings.reset_index(drop=True)
    if len(findings) != len(due):
        yield f"findings: there are {len(findings):,} rows, and the calibration has {len(due):,}"
        return
    for column in due.columns:
        if column not in findings:
            yield f"findings: the column {column} is missing"
            continue
        ours, theirs = due[column].astype(object), findings[column].astype(object)
        for row in due[(ours != theirs) & (ours.notna() | theirs.notna())].itertuples():
            yield f"findings, the {row.kind} of line {row.id}: its {column} is not the calibration's"


def _summary_faults(run: Manifest, decisions: pd.DataFrame) -> Iterator[str]:
    """The manifest counts the statuses and sums the costs, so an hour that was taken out whole shows here."""
    if "run_id" not in decisions or (decisions["run_id"] != run.run_id).any():
        yield "decisions: a row has another run's run_id"
    counts = decisions["status"].value_counts()
    if any(counts.get(status, 0) != run.statuses.get(status, 0) for status in {*counts.index, *run.statuses}):
        yield "decisions: the statuses are not those that the manifest counts"
    for column, total in run.costs.items():
        if not math.isclose(decisions[column].sum(), total, rel_tol=1e-9, abs_tol=1e-6):
            yield f"decisions: {column} does not add up to the manifest's"


def _together(dates: list[dt.date], case: Case) -> list[list[dt.date]]:
    """The days in groups to check at once. Ramps, storage and switches tie each day to the next."""
    if case.has_ramps or case.has_days_in_turn:
        return [dates]
    return [dates[first : first + DAYS_AT_ONCE] for first in range(0, len(dates), DAYS_AT_ONCE)]


def _read(paths: list[Path]) -> dict[str, Any]:
    import pyarrow as pa

    try:
        days = [read_table(path) for path in paths]
        return {name: flatten_days(days, name).to_pandas() for name in TABLES}
    except (pa.ArrowException, KeyError, AttributeError, TypeError, ValueError):
        raise DamagedStoreError(paths[0].parent, "a day is no longer laid out as certificates") from None
