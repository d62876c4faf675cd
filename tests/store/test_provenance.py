"""A run is held against its stages, even where every digest has been made to match."""

import shutil
from dataclasses import replace

import pyarrow.parquet as pq
import pytest

from tcr.store.files import file_digest, write_json
from tcr.store.verify import verify_store
from tests.tasks.triangle import DAYS, flip_byte, run, set_setting, store_of

DIGESTS_ONLY = "no run has this id"


def reseal(store, manifest, **changes):
    write_json(store.run_folder(manifest.run_id) / "run.json", replace(manifest, **changes).to_json())


def test_no_stage_of_a_run_may_be_deleted(triangle):
    store = store_of(triangle)
    (manifest,) = store.runs()
    assert {"repair", "measurements", "discovery"} <= {record.name for record in manifest.stages}
    for record in manifest.stages:
        folder = store.stage_folder(record.name, record.key)
        folder.rename(triangle / "aside")
        faults = verify_store(store, manifest.run_id if record.name == "calibration" else DIGESTS_ONLY).faults
        assert any(f"the {record.name} stage of run {manifest.run_id} is missing" in fault for fault in faults)
        (triangle / "aside").rename(folder)


def test_a_manifest_must_say_what_its_stages_were_made_from(triangle):
    store = store_of(triangle)
    (manifest,) = store.runs()
    edits = {
        "fdr is 0.2, but its discovery stage was made with 0.1": {"settings": manifest.settings | {"fdr": 0.2}},
        "risk is 0.05, but its repair stage": {"settings": manifest.settings | {"risk": 0.05}},
        "physics is 'ac'": {"physics": "ac"},
        "timezone is 'Etc/UTC'": {"timezone": "Etc/UTC"},
        "step_h is 0.5": {"step_h": 0.5},
        "last_time is": {"last_time": manifest.first_time},
        "its loads input are not": {"inputs": manifest.inputs | {"loads": {"loads.csv": "0" * 64}}},
        "its links input are not": {"inputs": manifest.inputs | {"links": {"links.csv": "0" * 64}}},
        f"it lacks the day {DAYS[0]}": {"days": dict(list(manifest.days.items())[1:])},
    }
    for complaint, changes in edits.items():
        reseal(store, manifest, **changes)
        assert any(complaint in fault for fault in verify_store(store, DIGESTS_ONLY).faults), complaint


@pytest.mark.parametrize("name", ["repair", "discovery", "calibration", "network", "candidates"])
def test_a_stage_cannot_be_struck_from_the_manifest(triangle, name):
    store = store_of(triangle)
    (manifest,) = store.runs()
    reseal(store, manifest, stages=tuple(record for record in manifest.stages if record.name != name))
    assert any(f"{name} stage" in fault for fault in verify_store(store).faults)


def test_an_hour_cannot_be_taken_out_together_with_its_sums(triangle):
    store = store_of(triangle)
    (manifest,) = store.runs()
    path = store.version_path(manifest.run_id, DAYS[0])
    day = pq.ParquetFile(path).read()
    assert day["status"][0].as_py() == "unchanged"
    pq.write_table(day.slice(1), path)
    shutil.copyfile(path, store.current_path("triangle", DAYS[0]))
    statuses = manifest.statuses | {"unchanged": manifest.statuses["unchanged"] - 1}
    reseal(store, manifest, days=manifest.days | {str(DAYS[0]): file_digest(path)}, statuses=statuses)
    faults = "\n".join(verify_store(store).faults)
    assert "2026-07-11 00:00:00+00:00, decisions: this hour has a candidate, but no certificate" in faults
    assert "the day has other hours or columns than its repair stage made" in faults


@pytest.mark.usefixtures("unguarded")
def test_the_manuals_cure_for_a_damaged_manifest_leaves_a_store_that_verifies(triangle):
    store = store_of(triangle)
    (first,) = store.runs()
    set_setting(triangle, "seed = 1")
    run(triangle, DAYS[0])
    flip_byte(store.run_folder(first.run_id) / "run.json")
    store.run_folder(first.run_id).rename(triangle / "aside")
    assert any("run number 1 is missing" in fault for fault in verify_store(store, DIGESTS_ONLY).faults)

    again, last = run(triangle, DAYS[1]), run(triangle, DAYS[2])
    assert (again.missing_runs, last.missing_runs) == ((1,), ())
    assert "Run number 1 is no longer in the store" in again.warnings[0]
    verdict = verify_store(store)
    assert verdict.faults == []
    assert "run number 1, which was taken out of the store" in verdict.unchecked
