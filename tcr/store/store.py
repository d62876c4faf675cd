"""Where everything lies in a store, and how to read it. Readers take no lock."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from tcr.errors import InputError, Problem
from tcr.store.entry import Entry
from tcr.store.files import DamagedStoreError, read_json, read_table, read_versioned_json, require_digest, value_digest
from tcr.store.manifest import Manifest
from tcr.store.uncertified import uncertified_in_words

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_STORE = Path("tcr-store")
STORE_FILE, RUN_FILE, FINDINGS_FILE = "store.json", "run.json", "findings.parquet"
VALIDATIONS_FILE = "validations.json"
# A store within the store, for runs that must leave the current certificates alone.
TRIALS = "trials"
# File systems allow 255 bytes, and one encoded character takes up to 12.
LONGEST_NAME = 240


@dataclass(frozen=True)
class Store:
    """A folder of runs. Every read checks the digests of the files it uses, and raises `DamagedStoreError`."""

    root: Path

    @classmethod
    def open(cls, root: Path | str) -> Store:
        """Open an existing store, or raise `InputError`."""
        if not (Path(root) / STORE_FILE).is_file():
            raise InputError(Problem(str(root), "", "there is no store here", "Give --store the folder a run wrote."))
        read_json(Path(root) / STORE_FILE)
        return cls(Path(root).resolve())

    def stage_folder(self, name: str, key: str) -> Path:
        return self.root / "stages" / name / key

    def run_folder(self, run_id: str) -> Path:
        return self.root / "runs" / run_id

    def version_path(self, run_id: str, date: dt.date) -> Path:
        """A run's own copy of a day, which no later run touches."""
        return self.run_folder(run_id) / f"{date}.parquet"

    def current_path(self, study: str, date: dt.date) -> Path:
        """A day in the dataset. Hive readers undo the percent-encoding that keeps a name from acting as a path."""
        name = quote(study, safe="")
        if len(name) > LONGEST_NAME:
            # Cut between characters. The digest keeps two long names apart, and the manifest has the whole name.
            name = f"{quote(study[: LONGEST_NAME // 12 - 2], safe='')}-{value_digest(study)[:16]}"
        return self.root / "certificates" / f"study={name}" / f"date={date}" / "certificates.parquet"

    @property
    def placeholder_path(self) -> Path:
        """A day with no rows, under a name that is no number. It makes readers take every study's name as text."""
        return self.root / "certificates" / "study=~" / "date=1970-01-01" / "empty.parquet"

    def report_path(self, run_id: str) -> Path:
        return self.root / "reports" / f"{run_id}.html"

    def report_seal_path(self, run_id: str) -> Path:
        return self.run_folder(run_id) / "report.json"

    def run_ids(self) -> list[str]:
        return sorted(path.name for path in self.root.glob("runs/*") if path.is_dir())

    def manifest(self, run_id: str) -> Manifest:
        version, body = read_versioned_json(self.run_folder(run_id) / RUN_FILE)
        return Manifest.from_json(body | {"format_version": version})

    def runs(self, study: str | None = None) -> list[Manifest]:
        """The published runs, oldest first."""
        runs = sorted(map(self.manifest, self.run_ids()), key=lambda run: run.sequence)
        return [run for run in runs if study in (None, run.study)]

    def run(self, run_id: str) -> Manifest:
        """The run whose id is `run_id`, or the only one that begins or ends with it."""
        found = [name for name in self.run_ids() if name.startswith(run_id) or name.endswith(run_id)]
        if len(found) != 1:
            what = f"{len(found) or 'no'} runs match {run_id!r}"
            raise InputError(Problem(str(self.root), "", what, "`tcr runs` lists the ids."))
        return self.manifest(found[0])

    def studies(self) -> list[str]:
        return sorted({run.study for run in self.runs()})

    def days(self, study: str) -> dict[dt.date, Manifest]:
        """Each published day, in order, with the run whose certificates are current."""
        return dict(sorted({date: run for run in self.runs(study) for date in run.dates}.items()))

    def read_days(self, days: dict[dt.date, Manifest], tables: Sequence[str] = ()) -> dict[str, pd.DataFrame]:
        """Flat tables of these days, each day from the run given: all the tables, or those named."""
        from tcr.store.days import TABLES, flatten_days

        tables = tables or TABLES
        parts = []
        for date, run in days.items():
            path = self.version_path(run.run_id, date)
            require_digest(path, run.days[str(date)])
            parts.append(read_table(path, None if "decisions" in tables else ["time", *tables]))
        return {name: flatten_days(parts, name).to_pandas() for name in tables}

    def read_run(self, run: Manifest, tables: Sequence[str] = ()) -> dict[str, pd.DataFrame]:
        """Flat tables for every day of one run, superseded or not."""
        return self.read_days(dict.fromkeys(run.dates, run), tables)

    def findings(self, run: Manifest) -> pd.DataFrame:
        path = self.run_folder(run.run_id) / FINDINGS_FILE
        require_digest(path, run.findings_digest)
        return read_table(path).to_pandas()

    def validations(self, run: Manifest) -> list[dict[str, Any]]:
        """The results of every table's suites. Releases before this file was written kept none."""
        path = self.run_folder(run.run_id) / VALIDATIONS_FILE
        return read_json(path)["validations"] if path.exists() else []

    def to_act_on(self, run: Manifest) -> list[str]:
        """What the run's report says to act on. Where that was not kept, its uncertified and infeasible hours."""
        seal = self.report_seal_path(run.run_id)
        kept = read_json(seal).get("to_act_on") if seal.exists() else None
        infeasible = run.statuses.get("infeasible")
        unsafe = f"Intervals with no safe dispatch: {infeasible}." if infeasible else ""
        return kept or list(filter(None, [uncertified_in_words(run), unsafe]))

    def is_pruned(self, run: Manifest) -> bool:
        """Whether `prune` gave up this run's stage files. Its certificates and findings stay."""
        return self.pruned_path(run.run_id).exists()

    def pruned_path(self, run_id: str) -> Path:
        return self.run_folder(run_id) / "pruned"

    def entry(self, run: Manifest, name: str) -> Entry | None:
        """A stage's notes, warnings and checks, without its data. None if the run had no such stage, or was pruned."""
        record = run.stage(name)
        if record is None or self.is_pruned(run):
            return None
        entry = Entry.read(self.stage_folder(name, record.key))
        if entry.digest != record.digest:
            raise DamagedStoreError(entry.folder, f"it is not the output that run {run.run_id} used")
        return entry

    def field(self, run: Manifest, stage: str, name: str) -> Any:
        """One field of a stage's result, without reading the rest. None if the run has no such stage or field."""
        from tcr.store.codec import decode

        entry = self.entry(run, stage)
        return None if entry is None else decode(entry.tree["fields"].get(name), entry.folder)

    def load(self, run: Manifest, name: str) -> Any:
        """A stage's result, or None as for `entry`."""
        if (entry := self.entry(run, name)) is None:
            return None
        entry.require_intact()
        return entry.load()
