import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tcr.store.files import file_digest, write_json
from tcr.store.verify import verify_store
from tests.tasks.triangle import DAYS, dataset, flip_byte, recomputed, run, set_setting, store_of, tcr, write_triangle


def raise_setpoint(path, hour):
    table = pq.ParquetFile(path).read()
    rows = table.to_pylist()
    rows[hour]["setpoints"][0]["p_mw"] += 5
    pq.write_table(pa.Table.from_pylist(rows, table.schema), path)


def test_a_sound_store_verifies(triangle, capsys):
    assert tcr("verify", "--store", triangle / "store") == 0
    assert "Runs: 1. Certified intervals: 72." in capsys.readouterr().out


def test_a_changed_byte_in_any_file_is_named(triangle):
    store = store_of(triangle)
    paths = [path for path in store.root.glob("*/**/*") if path.is_file()]
    assert {path.relative_to(store.root).parts[0] for path in paths} == {"stages", "runs", "certificates"}
    for path in paths:
        flip_byte(path)
        assert any(str(path) in fault for fault in verify_store(store, run_id="digests only").faults), path
        flip_byte(path)


@pytest.mark.parametrize(
    "pattern", ["certificates/*/*/*", "runs/*/2026*", "runs/*/run.json", "stages/loads/*/*.parquet"]
)
@pytest.mark.parametrize("harm", [flip_byte, Path.unlink, lambda path: path.write_bytes(b"")])
def test_damage_fails_the_command_without_a_traceback(triangle, capsys, pattern, harm):
    harm(path := min(triangle.glob(f"store/{pattern}")))
    assert tcr("verify", "--store", triangle / "store") == 1
    assert str(path) in capsys.readouterr().out


def test_a_changed_setpoint_is_named_by_hour_and_unit(triangle, capsys):
    raise_setpoint(store_of(triangle).current_path("triangle", DAYS[1]), 15)
    assert tcr("verify", "--store", triangle / "store") == 1
    named = [line for line in capsys.readouterr().out.splitlines() if "2026-07-12 15:00" in line and "cheap" in line]
    assert named


def test_a_wrong_setpoint_fails_even_under_matching_digests(triangle):
    store = store_of(triangle)
    manifest = store.runs()[0]
    raise_setpoint(version := store.version_path(manifest.run_id, DAYS[1]), 15)
    shutil.copyfile(version, store.current_path("triangle", DAYS[1]))
    resealed = replace(manifest, days=manifest.days | {str(DAYS[1]): file_digest(version)})
    write_json(store.run_folder(manifest.run_id) / "run.json", resealed.to_json())
    faults = verify_store(store).faults
    assert faults
    assert all("2026-07-12 15:00" in fault for fault in faults)


def test_a_stray_file_a_stale_day_and_a_lost_run_are_faults(triangle):
    store = store_of(triangle)
    first, _ = store.runs()[0], run(triangle)
    current = store.current_path("triangle", DAYS[0])
    shutil.copyfile(store.version_path(first.run_id, DAYS[0]), current)
    shutil.copyfile(current, current.with_name("copy.parquet"))
    shutil.rmtree(store.run_folder(first.run_id))
    faults = "\n".join(verify_store(store).faults)
    for expected in (f"{current}: the file changed", "copy.parquet: no run published", "run number 1 is missing"):
        assert expected in faults


@pytest.mark.usefixtures("unguarded")
def test_prune_removes_only_what_no_kept_run_needs(triangle, capsys):
    store = store_of(triangle)
    set_setting(triangle, 'objective = "quadratic"')
    first, second, third = store.runs()[0], run(triangle), run(triangle, DAYS[0])
    before, current = set(store.root.glob("stages/*/*")), dataset(triangle)
    assert tcr("prune", "--store", store.root) == tcr("prune", "--store", store.root, "--keep", 0, "--dry-run") == 0
    assert set(store.root.glob("stages/*/*")) == before
    assert tcr("prune", "--store", store.root, "--keep", 0) == 0
    assert before - set(store.root.glob("stages/*/*")) == {store.stage_folder("repair", first.stage("repair").key)}
    assert [store.is_pruned(each) for each in (first, second, third)] == [True, False, False]
    assert len(store.read_run(first)["decisions"]) == 72
    assert dataset(triangle)["run_id"].equals(current["run_id"])
    assert tcr("verify", "--store", store.root) == 0
    assert "only the digests could be checked: 1" in capsys.readouterr().out
    assert recomputed(run(triangle)) == set()


def test_a_current_run_cannot_escape_its_checks_by_a_mark_of_pruning(triangle):
    store = store_of(triangle)
    (mark := store.pruned_path(store.run_ids()[0])).touch()
    assert verify_store(store).faults == [f"{mark}: a run with a current day is never pruned"]


@pytest.mark.usefixtures("unguarded")
def test_a_ramp_broken_between_two_runs_fails_until_the_later_day_is_run_again(tmp_path, capsys):
    folder = write_triangle(tmp_path, ramp_mw_per_h=20, days=2)
    candidates = pd.read_csv(folder / "candidates.csv")
    candidates.loc[48:, "p_mw"] += [-50, 50] * 24
    candidates.to_csv(folder / "candidates.csv", index=False)
    later, earlier = run(folder, DAYS[1]), run(folder, DAYS[0])
    store = store_of(folder)
    # The dear unit ends the first day at 0 MW, begins the second at 50, and may move 20.
    broken = "The ramps into 2026-07-12 do not hold: unit dear would move 30 MW too far. Run that day again"
    for only in ([], ["--run", later.run_id], ["--run", earlier.run_id]):
        assert tcr("verify", "--store", store.root, *only) == 1
        assert f"study triangle, run {later.run_id}: {broken}" in capsys.readouterr().out
    assert tcr("show", "2026-07-12T00:00", "--store", store.root) == 0
    assert f"Act: {broken}" in " ".join(capsys.readouterr().out.split())
    run(folder, DAYS[1])
    assert tcr("verify", "--store", store.root) == tcr("show", "2026-07-12T00:00", "--store", store.root) == 0
    assert "do not hold" not in capsys.readouterr().out
