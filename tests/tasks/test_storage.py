"""Bids and storage through the pipeline: from the files to the store, the verifier and the words."""

import pandas as pd
import pytest

import tcr
from tcr.store.verify import verify_store
from tests.tasks.triangle import DAYS, edit, edit_table, recomputed, run, store_of, write_triangle
from tests.tasks.triangle import tcr as command


@pytest.fixture
def folder(tmp_path):
    """A battery at the load pays more for charging than the cheap unit asks, so it fills up on the first day."""
    write_triangle(tmp_path, ramp_mw_per_h=30, days=2)
    with (tmp_path / "units.csv").open("a") as file:
        file.write("battery,3,-10,10,1,1,\n")
    (tmp_path / "storage.csv").write_text("unit,max_mwh,initial_mwh,efficiency_in\nbattery,40,5,0.8\n")
    (tmp_path / "bids.csv").write_text("unit,direction,quantity_mw,cost\nbattery,down,10,-22\n")
    edit(tmp_path / "study.toml", "[site]", 'storage = "storage.csv"\nbids = "bids.csv"\n\n[site]')
    return tmp_path


def battery(setpoints):
    return setpoints[setpoints["unit"] == "battery"]


def test_a_daily_run_starts_from_the_day_before(folder, capsys):
    alone = run(folder, DAYS[1])
    first = run(folder, DAYS[0])
    store = store_of(folder)
    assert "unit battery is off by 35 MWh" in "".join(first.warnings)
    assert any("does not start from the energy" in fault for fault in verify_store(store).faults)
    joined = run(folder, DAYS[1])
    assert verify_store(store).faults == []

    def net_charge_mwh(manifest):
        p_mw = battery(store.read_run(manifest)["setpoints"])["p_mw"]
        return -p_mw.where(p_mw > 0, 0.8 * p_mw).sum()

    assert list(map(net_charge_mwh, (alone, first, joined))) == pytest.approx([35, 35, 0], abs=1e-4)
    assert "Bids cross" in "".join(first.warnings)
    assert command("show", "--store", folder / "store", "--date", DAYS[0]) == 0
    assert "that crossing bids earn" in " ".join(capsys.readouterr().out.split())


def test_days_in_one_run_follow_each_other_as_in_the_library(folder, monkeypatch):
    monkeypatch.setattr("tcr.store.blocks.CHUNK_CELLS", 1)
    edit(folder / "study.toml", '"UTC"', '"Asia/Tokyo"')
    manifest, store = run(folder), store_of(folder)
    study = tcr.load_study(folder / "study.toml")
    calibration = tcr.calibrate(study)
    result = tcr.repair_dispatch(study, calibration)
    stored = battery(store.read_run(manifest)["setpoints"])
    assert list(stored["energy_mwh"]) == pytest.approx(list(battery(result.setpoints)["energy_mwh"]), abs=1e-4)
    assert stored.set_index("time")["energy_mwh"][pd.Timestamp("2026-07-11 23:00", tz="Asia/Tokyo")] == pytest.approx(
        40
    )
    assert verify_store(store).faults == tcr.verify(study, calibration, result) == []

    edit_table(folder / "bids.csv", "cost", 0, 1)
    edit_table(folder / "storage.csv", "initial_mwh", 0, 1)
    assert not recomputed(run(folder)) & {"residuals", "discovery", "calibration"}
