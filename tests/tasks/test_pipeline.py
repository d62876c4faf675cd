import datetime as dt
import json
import shutil
import threading
from contextlib import nullcontext

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import tcr
from tcr.certificate import batch
from tcr.errors import InputError
from tcr.store.continuity import missed_days
from tcr.store.days import TABLES
from tcr.store.out import write_out
from tcr.store.verify import verify_store
from tcr.store.writing import writing
from tcr_tasks.engine import Engine
from tests.io.weather.service import forecast_service
from tests.tasks.triangle import (
    DAYS,
    content,
    dataset,
    edit,
    edit_table,
    recomputed,
    run,
    set_setting,
    store_of,
    write_triangle,
)


def test_the_store_gives_back_what_the_library_computes_in_memory(published_triangle):
    store = store_of(published_triangle)
    manifest = store.runs()[0]
    expected, stored = tcr.repair_dispatch(tcr.load_study(published_triangle / "study.toml")), store.read_run(manifest)
    assert manifest.statuses.keys() == {"unchanged", "repaired"}
    assert manifest.costs["cost"] == pytest.approx(expected.decisions["cost"].sum())
    for name in TABLES:
        table = getattr(expected, name)
        for column in table:
            found, wanted = (
                values.astype(object).where(values.notna(), None) for values in (stored[name][column], table[column])
            )
            assert found.tolist() == wanted.tolist(), (name, column)


def test_every_stage_that_makes_a_table_keeps_its_contract_results(published_triangle):
    store = store_of(published_triangle)
    manifest = store.runs()[0]
    assert {stage.name for stage in manifest.stages if not store.entry(manifest, stage.name).checks} == {
        "grid",
        "inputs",
        "forecast_errors",
    }
    assert not [path for path in store.root.rglob("*.json") if str(published_triangle) in path.read_text()]


@pytest.mark.usefixtures("unguarded")
def test_a_rerun_supersedes_a_day_and_readers_see_each_hour_once(triangle):
    store = store_of(triangle)
    first = store.runs()[0]
    old = store.read_run(first)["setpoints"]
    set_setting(triangle, "risk = 0.3")
    second = run(triangle, DAYS[1])
    current = dataset(triangle)
    assert len(current) == current["time"].nunique() == 72
    assert current.groupby("date", observed=True)["run_id"].agg(set).tolist() == [
        {first.run_id},
        {second.run_id},
        {first.run_id},
    ]
    query = "select count(*), sum(p_mw) from (select unnest(setpoints, recursive := true) from read_parquet(?))"
    [(count, total_mw)] = duckdb.execute(query, [f"{store.root}/certificates/**/*.parquet"]).fetchall()
    assert (count, total_mw) == (144, pytest.approx(pd.read_csv(triangle / "loads.csv")["p_mw"].sum()))
    pd.testing.assert_frame_equal(store.read_run(first)["setpoints"], old)
    assert not store.read_days(store.days("triangle"))["setpoints"].equals(old)


def test_all_days_share_one_schema_even_where_a_table_is_empty(triangle, unguarded):
    edit(
        triangle / "study.toml", 'measurements = "measurements.csv"\nweather = "weather.csv"\nlines = "lines.csv"\n', ""
    )
    manifest = run(triangle, DAYS[0])
    assert store_of(triangle).read_run(manifest)["constraints"].empty
    first, *others = map(pq.read_schema, sorted(triangle.glob("store/certificates/*/*/*")))
    assert others == [first, first]


@pytest.mark.parametrize("name", ["../x", "a|b=1+1 <script>%2F", "..", "北" * 100])
def test_a_studys_name_stays_text_in_paths(triangle, name):
    edit(triangle / "study.toml", '"triangle"', f'"{name}"')
    run(triangle)
    assert len(list(triangle.glob("store/certificates/study=*/date=*/certificates.parquet"))) == 6
    assert len(dataset(triangle)) == 144
    if len(name) < 50:
        assert set(dataset(triangle)["study"]) == {"triangle", name}
    assert verify_store(store_of(triangle)).faults == []


def test_out_holds_the_contracts_tables(published_triangle, tmp_path, monkeypatch):
    monkeypatch.setattr("tcr.store.out.BYTES_AT_ONCE", 1)
    store = store_of(published_triangle)
    manifest = store.runs()[0]
    write_out(store, [manifest], tmp_path)
    columns = {
        "decisions": "time status cost congestion_cost model_error_cost nominal_cost risk run_id",
        "setpoints": "time unit p_mw q_mvar delta_p_mw delta_q_mvar cost",
        "constraints": "time kind id contingency nominal_limit limit margin violation_before shadow_price "
        "allocated_cost evidence",
        "findings": "kind id p_value discovered nominal estimate trust calibrated",
        "ratings": "time line ampacity_a weather_rating_mw calibrated_mw",
    }
    stored = store.read_run(manifest) | {"findings": store.findings(manifest)}
    for name, names in columns.items():
        table = pd.read_parquet(tmp_path / f"{name}.parquet")
        assert len(table) > 0
        assert set(names.split()) <= set(table)
        pd.testing.assert_frame_equal(table, stored[name])
    assert str(stored["decisions"]["time"].dtype) == "datetime64[ns, UTC]"
    described = json.loads((tmp_path / "run.json").read_text())
    assert described.keys() >= {"run_id", "settings", "inputs", "versions", "stages", "format_version"}
    assert all(stage.keys() >= {"name", "key", "cached", "seconds"} for stage in described["stages"])


def test_the_problems_of_all_files_come_at_once_and_nothing_is_published(triangle):
    edit(triangle / "loads.csv", "2026-07-11 05:00:00+00:00,3,", "2026-07-11 05:00:00+00:00,9,")
    edit(triangle / "lines.csv", "2,90", "7,90")
    with pytest.raises(InputError) as refusal:
        run(triangle, dt.date(2026, 8, 1))
    for part in ("loads.csv", "row 7", "lines.csv", "no candidate on 2026-08-01", "2026-07-11 to 2026-07-13"):
        assert part in str(refusal.value)
    assert len(store_of(triangle).runs()) == 1


def test_a_result_that_breaks_its_contract_is_neither_cached_nor_published(triangle, monkeypatch):
    honest = batch.repair_hours

    def faulty(*arguments, **options):
        certificates = honest(*arguments, **options)
        certificates.setpoints.loc[5, "p_mw"] = np.nan
        return certificates

    monkeypatch.setattr(batch, "repair_hours", faulty)
    monkeypatch.setattr("tests.tasks.triangle.without_suites", nullcontext)
    set_setting(triangle, "risk = 0.1")
    with pytest.raises(InputError, match="p_mw"):
        run(triangle)
    assert len(store_of(triangle).runs()) == len(list(triangle.glob("store/stages/repair/*"))) == 1


@pytest.mark.usefixtures("unguarded")
def test_chunks_bound_the_hours_in_memory_and_change_no_certificate(triangle, monkeypatch):
    whole = store_of(triangle).runs()[0]
    shutil.rmtree(triangle / "store/stages/repair")
    sizes, honest = [], batch.repair_hours

    def counting(case, belief, candidates, loads, **options):
        sizes.append((len(candidates), len(loads)))
        return honest(case, belief, candidates, loads, **options)

    monkeypatch.setattr("tcr.store.blocks.CHUNK_CELLS", 5 * 24)
    monkeypatch.setattr(batch, "repair_hours", counting)
    assert content(run(triangle)) == content(whole)
    assert sizes == [(48, 24)] * 3


@pytest.mark.usefixtures("unguarded")
def test_long_work_shows_its_share_done_or_that_it_is_still_running(triangle, monkeypatch):
    from tcr.calibration import calibrate

    said, heard, compute = [], threading.Event(), calibrate.calibrate_model

    def listen(line):
        said.append(line.split())
        if said[-1][:2] == ["calibration", "running"]:
            heard.set()

    monkeypatch.setattr("tcr_tasks.engine.LONGEST_SILENCE_S", 0.05)
    monkeypatch.setattr("tcr_tasks.engine.PROGRESS_EVERY_S", 0)
    monkeypatch.setattr(calibrate, "calibrate_model", lambda *given, **more: heard.wait(60) and compute(*given, **more))
    set_setting(triangle, "risk = 0.1")
    run(triangle, engine=Engine(echo=listen))
    assert heard.is_set()
    shares = [words[1] for words in said if words[0] == "repair" and words[1].endswith("%")]
    assert list(dict.fromkeys(shares)) == ["0%", "33%", "67%", "100%"]


def test_chunks_cut_for_workers_give_the_serial_certificates(triangle):
    serial = store_of(triangle).runs()[0]
    shutil.rmtree(triangle / "store/stages/repair")
    shared_out = run(triangle, engine=Engine(workers=2))
    assert (recomputed(shared_out), content(shared_out)) == ({"repair"}, content(serial))
    checks = store_of(triangle).entry(shared_out, "repair").checks
    assert {check["table"]: check["rows"] for check in checks}["setpoints"] == 144


def test_ramps_across_midnight_give_the_librarys_result_however_days_are_shared_out(tmp_path):
    write_triangle(tmp_path, ramp_mw_per_h=10, days=4)
    # The first and third days end with the dear unit at 30 MW, and the next begin with it at none.
    for last_hours in (slice(40, 47), slice(136, 143)):
        edit_table(tmp_path / "candidates.csv", "p_mw", last_hours, np.array([-30, 30] * 4))
    together, store = run(tmp_path), store_of(tmp_path)
    expected, stored = tcr.repair_dispatch(tcr.load_study(tmp_path / "study.toml")), store.read_run(together)
    dear_mw = stored["setpoints"].query("unit == 'dear'")["p_mw"]
    assert dear_mw.diff().abs().max() == pytest.approx(10)
    assert stored["decisions"]["cost"].tolist() == expected.decisions["cost"].tolist()
    rows = {check["table"]: check["rows"] for check in store.entry(together, "repair").checks}
    assert rows == {name: len(table) for name, table in stored.items()}
    assert verify_store(store).faults == []

    shutil.rmtree(tmp_path / "store/stages/repair")
    assert content(run(tmp_path, engine=Engine(workers=3))) == content(together)


@pytest.mark.usefixtures("unguarded")
def test_ramps_start_from_the_published_day_before(tmp_path):
    write_triangle(tmp_path, ramp_mw_per_h=10)
    alone = run(tmp_path, DAYS[1])
    # The day before now ends with the dear unit at 30 MW, far above the next hour's candidate of none.
    edit_table(tmp_path / "candidates.csv", "p_mw", slice(41, 47), np.array([30, -30, 30, -30, 30, -30, 30]))
    edit_table(tmp_path / "candidates.csv", "p_mw", 40, -30)
    day_before = run(tmp_path, DAYS[0])
    assert "2026-07-12 do not hold: unit dear would move 20 MW too far" in "".join(day_before.warnings)
    joined, store = run(tmp_path, DAYS[1]), store_of(tmp_path)

    def dear_mw(manifest):
        return store.read_run(manifest)["setpoints"].query("unit == 'dear'")["p_mw"].to_numpy()

    assert dear_mw(day_before)[-1] == pytest.approx(30)
    assert dear_mw(alone)[:3] == pytest.approx([0, 0, 0], abs=1e-3)
    assert dear_mw(joined)[:3] == pytest.approx([20, 10, 0], abs=1e-3)
    assert recomputed(run(tmp_path, DAYS[1])) == set()
    assert "ramps" not in "".join(run(tmp_path, DAYS[0]).warnings)
    assert verify_store(store).faults == []


@pytest.mark.usefixtures("unguarded")
def test_a_run_around_a_published_day_checks_the_ramps_out_of_that_day(tmp_path):
    write_triangle(tmp_path, ramp_mw_per_h=10)
    # The middle day ends with the dear unit at 30 MW, and the next begins with it at none.
    edit_table(tmp_path / "candidates.csv", "p_mw", slice(88, 95), np.array([-30, 30] * 4))
    run(tmp_path, DAYS[1])
    for name in ("candidates", "loads"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        table[~table["time"].str.startswith(str(DAYS[1]))].to_csv(tmp_path / f"{name}.csv", index=False)
    assert "2026-07-13 do not hold: unit dear would move 20 MW" in "".join(run(tmp_path).warnings)


@pytest.mark.usefixtures("unguarded")
def test_a_day_is_cut_in_the_studys_zone_and_no_hour_is_published_twice(triangle):
    edit(triangle / "study.toml", '"UTC"', '"Asia/Tokyo"')
    with pytest.raises(InputError, match="already published under 2026-07-11, a day in UTC"):
        run(triangle, DAYS[1])
    edit(triangle / "study.toml", '"triangle"', '"tokyo"')
    manifest = run(triangle, DAYS[1])
    assert (manifest.first_time, manifest.last_time) == ("2026-07-11T15:00:00+00:00", "2026-07-12T14:00:00+00:00")


@pytest.mark.usefixtures("unguarded")
def test_missed_days_and_hours_that_a_rerun_drops_are_reported(triangle):
    for name in ("runs", "certificates"):
        shutil.rmtree(triangle / "store" / name)
    run(triangle, DAYS[0])
    assert "Missed days, with no certificates: 2026-07-12." in "".join(run(triangle, DAYS[2]).warnings)
    for name, rows in (("candidates", 2 * 70), ("loads", 70)):
        pd.read_csv(triangle / f"{name}.csv").head(rows).to_csv(triangle / f"{name}.csv", index=False)
    assert "lacks 2 of their intervals" in "".join(run(triangle, DAYS[2]).warnings)


def test_an_old_gap_is_news_only_until_a_later_day_is_published():
    def day(number):
        return dt.date(2026, 1, 1) + dt.timedelta(number)

    assert missed_days([], day(5)) == missed_days([day(9)], day(5)) == missed_days([day(4)], day(5)) == []
    assert missed_days([day(0)], day(100)) == [day(number) for number in range(1, 100)]
    assert missed_days([day(0), *map(day, range(50, 98)), day(99)], day(100)) == [day(98)]


@pytest.mark.usefixtures("unguarded")
def test_a_forecast_is_fetched_once_and_a_rerun_needs_no_network(triangle):
    with forecast_service() as service:
        set_setting(triangle, f'[forecast]\nurl = "{service.url}"\nretries = 0')
        first = run(triangle, DAYS[0])
        second = run(triangle, DAYS[1])
        assert len(service.queries) == 2
        assert "forecast" in recomputed(run(triangle, DAYS[2])) & recomputed(
            run(triangle, DAYS[2], refresh_forecast=True)
        )
    store = store_of(triangle)
    assert store.entry(second, "weather").recipe["values"]["earlier"][0] == first.stage("forecast").digest
    shutil.rmtree(store.root / "stages/weather")
    again = run(triangle, DAYS[1])
    assert (recomputed(again), content(again)) == ({"weather"}, content(second))


def test_a_store_never_adopts_someone_elses_folders(tmp_path):
    (tmp_path / "stages").mkdir()
    with pytest.raises(InputError, match="already holds stages/"), writing(tmp_path):
        pass
