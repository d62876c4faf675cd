"""Turns the stages of a run into a published version of its days. It is never cached."""

from __future__ import annotations

import datetime as dt
import shutil
from collections import Counter
from pathlib import Path

import pyarrow as pa

from tcr.store.blocks import read_days
from tcr.store.continuity import joining_warnings
from tcr.store.days import NESTED, flatten_days
from tcr.store.entry import Entry
from tcr.store.files import file_digest, sync, write_json, write_table
from tcr.store.fingerprint import library_version
from tcr.store.hours import Hours
from tcr.store.manifest import Manifest, missing_run_numbers, new_run_id
from tcr.store.provenance import repaired_hours
from tcr.store.store import FINDINGS_FILE, VALIDATIONS_FILE
from tcr.store.writing import commit_run, draft_folder
from tcr_tasks.calibration import PUBLISHED_FINDINGS
from tcr_tasks.stage import Run


def publish(run: Run, hours: Hours, calibration: Entry, repair: Entry | None) -> Manifest:
    """Without a `repair`, the run only rates lines, and has no days."""
    after = [entry.name for entry in (calibration, repair) if entry]
    return run.engine.step("publish", lambda: _publish(run, hours, calibration, repair), after=after)


def _publish(run: Run, hours: Hours, calibration: Entry, repair: Entry | None) -> Manifest:
    store, study = run.store, run.study
    now = dt.datetime.now(dt.UTC).replace(microsecond=0)
    run_id = new_run_id(now)
    # Missed days and broken ramps come first: a summary shows only the first few warnings.
    warnings = joining_warnings(store, study, repaired_hours(repair), run.entries) if repair else []
    warnings += run.warnings + [warning for entry in run.entries.values() for warning in entry.warnings]
    earlier_runs = store.runs()
    reported = {number for earlier in earlier_runs for number in earlier.missing_runs}
    missing = tuple(number for number in missing_run_numbers(earlier_runs) if number not in reported)
    warnings[:0] = [f"Run number {number} is no longer in the store. Run its days again." for number in missing]
    with draft_folder(store) as draft:
        days, decided = {}, []
        for date, day in read_days(repair.folder, study.timezone) if repair else ():
            stamped = day.add_column(day.column_names.index(NESTED[0]), "run_id", pa.array([run_id] * len(day)))
            write_table(path := draft / f"{date}.parquet", stamped)
            days[str(date)] = file_digest(path)
            decided.append(day.drop_columns(NESTED))
        decisions = flatten_days(decided, "decisions").to_pandas()
        findings = Path(shutil.copyfile(calibration.folder / PUBLISHED_FINDINGS, draft / FINDINGS_FILE))
        sync(findings)
        validations = [validation for entry in run.entries.values() for validation in entry.checks]
        write_json(draft / VALIDATIONS_FILE, {"validations": validations})
        manifest = Manifest(
            run_id=run_id,
            sequence=1 + max((earlier.sequence for earlier in earlier_runs), default=0),
            created=now.isoformat(),
            study=study.name,
            model=study.model,
            physics=study.physics,
            timezone=study.timezone,
            step_h=hours.step_h,
            first_time=hours.first.isoformat(),
            last_time=hours.times[-1].isoformat(),
            settings=study.settings.model_dump(mode="json"),
            inputs=run.files,
            versions=_versions(run),
            stages=tuple(run.records),
            days=days,
            findings_digest=file_digest(findings),
            statuses=dict(Counter(decisions["status"])),
            costs={name: float(decisions[name].sum()) for name in decisions if name.endswith("cost")},
            warnings=tuple(dict.fromkeys(warnings)),
            missing_runs=missing,
            uncertified=repair.facts.get("uncertified") if repair else None,
        )
        commit_run(store, draft, manifest)
    return store.manifest(run_id)


def _versions(run: Run) -> dict[str, str]:
    used = {name: version for entry in run.entries.values() for name, version in entry.recipe["libraries"].items()}
    installed = {name: version for name, version in sorted(used.items()) if version}
    return {"tcr": library_version("tcr-grid"), "prefect": library_version("prefect")} | installed
