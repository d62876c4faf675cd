"""Stores that earlier releases wrote lie in tests/fixtures. If a test here fails, mend the code and not the store."""

import json
import os
import re
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tcr.certificate.batch import repair_hours
from tcr.model.certificates import COLUMNS
from tcr.reports.reading.words import number
from tcr.store.files import FORMAT_VERSION
from tcr.store.model import StoredModel
from tcr.store.store import Store
from tcr.store.verify import verify_store
from tcr.store.version1 import TAGS
from tests.fixtures.make_store import write_secured_triangle
from tests.tasks.triangle import DAYS, run, tcr

FIXTURES = Path(__file__).parents[1] / "fixtures"
CALIBRATED = "field-ratings paper-ratings ac-meters misfit dc-meters feeder feeder-misfit outages-ramps".split()  # noqa: SIM905
UNMETERED = ["quadratic", "fewest-moves", "keep", "mesh-outages", "mesh-ac", "feeder-linear"]
COSTS = ["cost", "congestion_cost", "model_error_cost", "nominal_cost"]


@pytest.fixture(scope="module")
def version1(tmp_path_factory):
    """What make_version1.py describes. Leave it as it is."""
    folder = tmp_path_factory.mktemp("version1")
    shutil.unpack_archive(FIXTURES / "version1.tar.xz", folder, filter="data")
    return folder


@pytest.fixture(params=sorted(FIXTURES.glob("store-v*.zip")), ids=lambda path: path.stem)
def superseded(request, tmp_path):
    """What make_store.py describes."""
    shutil.unpack_archive(request.param, tmp_path / "store")
    return Store.open(tmp_path / "store")


def run_of(folder, study):
    store = Store.open(folder / "store")
    return store, store.runs(study)[-1]


def test_every_type_of_version_1_is_in_the_store_and_opens(version1):
    store = Store.open(version1 / "store")
    stored = "".join(path.read_text() for path in store.root.glob("stages/*/*/stage.json"))
    assert set(re.findall(r'"(?:dataclass|model)": "(tcr\.[^"]*)"', stored)) == set(TAGS)
    for study in ("field-ratings", "paper-ratings", "misfit"):
        manifest = store.runs(study)[-1]
        for stage in {stage.name for stage in manifest.stages} - {"inputs", "repair"}:
            assert store.load(manifest, stage) is not None


@pytest.mark.parametrize("study", CALIBRATED)
def test_a_version_1_calibration_gives_the_belief_that_it_gave_then(version1, study):
    store, manifest = run_of(version1, study)
    belief = StoredModel.of(store, manifest).belief
    ratings = belief.ratings(pd.DatetimeIndex(store.read_run(manifest)["decisions"]["time"]), manifest.step_h)
    samples = belief.samples.parameters | belief.samples.misfit if belief.samples else {}
    today = dict(belief.network.lines.items()) | vars(ratings) | {"reach_mw": ratings.largest_shortfall_mw}
    for name, values in samples.items():
        today[f"samples of { {'x_pu': 'reactance', 'r_pu': 'resistance'}.get(name, name) }"] = values[:, :40]
    if ratings.shortfalls:
        today["shortfalls"] = ratings.shortfalls(*np.nonzero(ratings.largest_shortfall_mw))[:, :40]
    then = np.load(version1 / "beliefs" / f"{study}.npz")
    assert len(samples) == sum(name.startswith("samples") for name in then)
    for name, values in then.items():
        np.testing.assert_allclose(np.asarray(today[name], float), values, rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("study", [*CALIBRATED, "robust", *UNMETERED])
def test_todays_repair_costs_what_version_1_certified(version1, study):
    store, manifest = run_of(version1, study)
    then, model = store.read_run(manifest)["decisions"], StoredModel.of(store, manifest)
    span = then["time"].min(), then["time"].max() + pd.Timedelta(hours=1)
    today = repair_hours(model.case, model.belief, model.candidates(*span), model.loads(*span)).decisions
    assert list(today["status"]) == list(then["status"])
    # Under AC, parameter errors now reach the limits by the AC flow's own slopes, which changes the margins.
    costs = ["congestion_cost", "nominal_cost"] if study == "ac-meters" else COSTS
    np.testing.assert_allclose(today[costs], then[costs], rtol=1e-4, atol=1e-4 * then["cost"].max())


def test_every_certificate_and_every_table_verifies(version1, superseded):
    for store, runs, intervals in ((Store.open(version1 / "store"), 15, 162), (superseded, 5, 4 * 24 + 3)):
        verdict = verify_store(store)
        assert (verdict.faults, verdict.runs, verdict.intervals, verdict.pruned) == ([], runs, intervals, 0)
        assert verdict.files == len(list(store.root.rglob("*.parquet")))


def test_every_run_is_listed_and_shown_with_the_cost_in_its_manifest(version1, capsys):
    assert tcr("runs", "--store", version1 / "store") == 0
    listing = capsys.readouterr().out
    for path in version1.glob("store/runs/*/run.json"):
        recorded = json.loads(path.read_text())
        assert recorded["run_id"] in listing
        if len(recorded["days"]) == 1:
            assert tcr("show", "--store", version1 / "store", "--run", recorded["run_id"]) == 0
            assert number(recorded["costs"]["cost"]) in capsys.readouterr().out


@pytest.mark.parametrize("study", ["field-ratings", "ac-meters", "feeder", "outages-ramps", "mesh-outages"])
def test_an_export_holds_the_values_that_version_1_exported(version1, tmp_path, study):
    assert tcr("export", "--store", version1 / "store", "--study", study, "--out", tmp_path) == 0
    assert {path.stem for path in tmp_path.iterdir()} == {*COLUMNS, "findings"}
    for path in (version1 / "exports" / study).iterdir():
        then = pd.read_parquet(path)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / path.name)[then.columns], then)


@pytest.mark.usefixtures("unguarded")
@pytest.mark.parametrize("study", ["field-ratings", "ac-meters"])
def test_a_version_1_store_takes_a_new_run_and_keeps_the_old_one(version1, tmp_path, study):
    folder = Path(shutil.copytree(version1 / "studies" / study, tmp_path / study))
    shutil.copytree(version1 / "store", folder / "store")
    store, old = run_of(folder, study)
    new = run(folder)
    assert (old.format_version, store.run(new.run_id).format_version) == (1, FORMAT_VERSION)
    # An older release reads this number first, and refuses the store.
    assert json.loads((store.root / "store.json").read_text())["format_version"] == FORMAT_VERSION
    assert verify_store(store, new.run_id).faults == []
    assert tcr("diff", "--store", store.root, "--study", study) == 0


@pytest.mark.usefixtures("unguarded")
@pytest.mark.parametrize("day", [DAYS[0], DAYS[2]], ids=["newer first", "older first"])
def test_days_of_two_versions_are_one_dataset(superseded, tmp_path, day):
    write_secured_triangle(tmp_path)
    assert bool(run(tmp_path, day).stage("previous")) == (day == DAYS[2])
    shutil.rmtree(next(superseded.root.glob("certificates/study=feeder*")))
    tables = superseded.read_days(superseded.days("triangle"))
    assert len(tables["decisions"]) == (48 if day == DAYS[0] else 72)
    assert all(tuple(table)[: len(COLUMNS[name])] == COLUMNS[name] for name, table in tables.items())

    hours = pd.read_parquet(superseded.root / "certificates")
    assert list(hours["cost"]) == list(tables["decisions"]["cost"])
    assert hours["constraints"].map(len).sum() == len(tables["constraints"])
    newest = max(superseded.root.glob("certificates/*/*/*.parquet"), key=os.path.getmtime)
    hours = pd.read_parquet(superseded.root / "certificates", schema=pq.read_schema(newest))
    assert hours["forecast_error_cost"].notna().sum() == 24
    assert hours["proofs"].dropna().map(len).sum() == len(tables["proofs"]) > 0
    files = f"'{superseded.root}/certificates/**/*.parquet'"
    for source, column in ((files, "allocated_cost"), (f"read_parquet({files}, union_by_name = true)", "topology")):
        query = f'select sum("{column}") from (select unnest(constraints, recursive := true) from {source})'
        assert duckdb.sql(query).fetchall()[0][0] == pytest.approx(tables["constraints"][column].sum())


@pytest.mark.usefixtures("unguarded")
def test_pruning_keeps_what_current_days_of_an_older_version_need(superseded, tmp_path):
    write_secured_triangle(tmp_path)
    run(tmp_path, DAYS[2])
    assert tcr("prune", "--store", superseded.root, "--keep", 0) == 0
    verdict = verify_store(superseded)
    assert (verdict.faults, verdict.runs, verdict.pruned) == ([], 4, 2)
