"""Every column of every table is altered in turn, to a value that looks right, and the verifier must complain."""

import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tcr.model.catalogue import CONTRACTS
from tcr.model.certificates import COLUMNS, Certificates
from tcr.store.model import StoredModel
from tcr.store.store import Store
from tcr.store.verify import verify_store
from tcr.verifier.verify import examine
from tests.tasks.triangle import store_of
from tests.verifier.mixes import mixed

# The features that give a table its rows. Any other table has them with wrong parameters and forecasts.
FEATURES = {
    "actions": ("shifters",),
    "voltages": ("ac",),
    "islanding": ("outages", "roomy"),
    "unenforced": ("unmonitored",),
}
EDITS = (
    ("decisions", {"model_error_cost": 0.0, "congestion_cost": lambda rows: rows["cost"]}, "model_error_cost is"),
    ("decisions", {"nominal_cost": 0.0}, "nominal_cost is not"),
    ("constraints", {"evidence": "confirmed"}, "its evidence is wrong"),
    ("decisions", {"risk": lambda rows: 0.8 * rows["risk"]}, "risk"),
    ("constraints", {"nominal_limit": lambda rows: rows["limit"]}, "its nominal_limit is not"),
)


@cache
def certified(names=("parameters", "forecasts")):
    """Sound certificates, and a function that finds the faults of any."""
    sample, belief = mixed(3, names)
    sample = sample.changed(contingencies=sample.case.contingencies[3:4])
    return sample.repair(belief), lambda certificates: sample.faults(certificates, belief)


@pytest.fixture(scope="module")
def stored(published_triangle):
    """The same for one day of a published run, whose line is rated by the weather."""
    store = store_of(published_triangle)
    return first_day(store, store.runs()[0])


def first_day(store, run):
    model, start = StoredModel.of(store, run), pd.Timestamp(run.first_time)
    span = start, start + pd.Timedelta(days=1)
    inputs = model.case, model.belief, model.candidates(*span), model.loads(*span)

    def faults(certificates):
        return examine(certificates, *inputs, weather_ratings=model.ratings).faults

    sound = Certificates(**store.read_run(run)).between(*span)
    assert faults(sound) == []
    return sound, faults


def with_rows_in(name, stored):
    return stored if name == "ratings" else certified(FEATURES[name]) if name in FEATURES else certified()


def altered(certificates, name, column, row):
    """One cell is changed: a number by a hundredth, and anything else to another value that the column may hold."""
    table, declared = getattr(certificates, name).copy(), CONTRACTS[name].column(column)
    value = table[column].iloc[row]
    if declared.kind == "number":
        other = value - 0.01 * max(abs(value), 1) * (1 if value else -1) if np.isfinite(value) else 1.0
    elif declared.kind == "count":
        other = -value if column == "side" and value else value + 1
    elif declared.kind == "flag":
        other = not value
    else:
        known = certificates.decisions["time"] if column == "time" else [*table[column], *declared.choices, "b1"]
        other = next(each for each in known if each != value)
    table.iloc[row, table.columns.get_loc(column)] = other
    return replace(certificates, **{name: table})


@pytest.mark.parametrize(("name", "column"), [(name, column) for name in COLUMNS for column in COLUMNS[name]])
def test_an_altered_column_is_found(stored, name, column):
    sound, faults = with_rows_in(name, stored)
    assert faults(altered(sound, name, column, len(getattr(sound, name)) // 2))


@pytest.mark.parametrize("name", COLUMNS)
def test_a_table_that_lost_its_rows_is_found(stored, name):
    sound, faults = with_rows_in(name, stored)
    assert faults(replace(sound, **{name: getattr(sound, name)[:0]}))


@pytest.mark.parametrize(("name", "edit", "complaint"), EDITS)
def test_an_edit_that_flatters_every_hour_is_named(name, edit, complaint):
    sound, faults = certified()
    assert any(complaint in fault for fault in faults(replace(sound, **{name: getattr(sound, name).assign(**edit)})))


def test_a_cost_cannot_be_lowered_together_with_its_proof():
    sound, faults = certified()
    proofs = sound.proofs[sound.proofs["repair"] != "nominal"]
    found = faults(replace(sound, decisions=sound.decisions.assign(nominal_cost=0.0), proofs=proofs))
    assert found
    assert all("nominal repair" in fault for fault in found)


def test_cost_cannot_be_passed_from_one_forecast_to_another():
    sound, faults = certified()
    shares = sound.forecast_shares
    alike = shares.assign(cost=shares.groupby("time")["cost"].transform("mean"))
    assert any("its share is not" in fault for fault in faults(replace(sound, forecast_shares=alike)))


def test_findings_must_be_the_calibrations(published_triangle, monkeypatch):
    store = store_of(published_triangle)
    findings = store.findings(store.runs()[0])
    monkeypatch.setattr(Store, "findings", lambda *_: findings.assign(discovered=~findings["discovered"]))
    assert any("its discovered is not the calibration's" in fault for fault in verify_store(store).faults)


def test_the_command_needs_neither_the_solver_nor_the_repair(published_triangle):
    script = """
import sys
sys.modules.update(dict.fromkeys(["highspy", "tcr.repair", "tcr.limits", "tcr.certificate"]))
from tcr_flows.cli import main
main(["verify", "--store", sys.argv[1]])
"""
    command = [sys.executable, "-c", script, str(published_triangle / "store")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Certified intervals: 72." in done.stdout
    assert "Not checked: that no smaller margins would meet the risk" in done.stdout


def test_a_conflict_weight_in_a_proof_with_no_conflict_is_found():
    sound, faults = certified()
    row = np.flatnonzero(sound.proofs["kind"] == "flow")[0]
    assert any("weights prove nothing" in fault for fault in faults(altered(sound, "proofs", "conflict_weight", row)))


def test_what_an_old_store_lacks_is_named_and_its_costs_are_still_bracketed(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version1.tar.xz", tmp_path, filter="data")
    store = Store.open(tmp_path / "store")
    run = store.runs("field-ratings")[-1]
    assert any("version 1 stores no proofs" in claim for claim in verify_store(store, run.run_id).unchecked)
    studies = ("misfit", "ac-meters", "field-ratings", "feeder", "outages-ramps")
    for study, (name, edit, _) in zip(studies, EDITS, strict=True):
        sound, faults = first_day(store, store.runs(study)[-1])
        assert faults(replace(sound, **{name: getattr(sound, name).assign(**edit)})), edit
