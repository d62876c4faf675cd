"""The store that tests/fixtures/make_version2.py describes. If a test here fails, mend the code and not the store."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tcr.certificate.batch import repair_hours
from tcr.reports.page.report import build_report
from tcr.reports.reading.words import number
from tcr.store.model import StoredModel
from tcr.store.store import Store
from tcr.store.verify import verify_store
from tests.tasks.triangle import DAYS, run, tcr

LINEAR = ["field-ratings", "paper-ratings", "forecasts", "feedback", "remedies", "misfit", "switching", "curative"]
STUDIES = [*LINEAR, "currents", "ac-outages", "feeder"]
TYPES = """Calibration Contingency Curves Discovery Explanations Feedback FixedMargins ForecastErrors GridFit History
Likeness Misfit Network PastAvailability PastLoads Posterior RatingFit RatingModel Readings Regimes Residuals SampleRows
Score Site Uncertainty Weather WeatherLines WeatherRatings"""
COSTS = ["cost", "congestion_cost", "model_error_cost", "forecast_error_cost", "nominal_cost"]


@pytest.fixture(scope="module")
def version2(tmp_path_factory):
    """Leave it as it is."""
    folder = tmp_path_factory.mktemp("version2")
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "version2.tar.xz", folder, filter="data")
    return folder


def last_run(folder, study):
    store = Store.open(folder / "store")
    return store, store.runs(study)[-1]


def test_every_type_of_version_2_is_in_the_store_and_opens(version2):
    store = Store.open(version2 / "store")
    stored = "".join(path.read_text() for path in store.root.glob("stages/*/*/stage.json"))
    assert set(re.findall(r'"(?:dataclass|model)": "([A-Z]\w*)"', stored)) == set(TYPES.split())
    for manifest in store.runs():
        for stage in {stage.name for stage in manifest.stages} - {"inputs", "repair"}:
            assert store.load(manifest, stage) is not None


def test_every_certificate_and_every_table_verifies(version2):
    store = Store.open(version2 / "store")
    verdict = verify_store(store)
    assert (verdict.faults, verdict.runs, verdict.intervals, verdict.pruned) == ([], 12, 168, 0)
    assert verdict.files == len(list(store.root.rglob("*.parquet")))


@pytest.mark.parametrize("study", STUDIES)
def test_a_run_is_shown_with_the_cost_in_its_manifest(version2, capsys, study):
    store, manifest = last_run(version2, study)
    recorded = json.loads((store.root / "runs" / manifest.run_id / "run.json").read_text())
    assert store.read_run(manifest)["decisions"]["cost"].sum() == pytest.approx(recorded["costs"]["cost"])
    assert tcr("show", "--store", store.root, "--study", study) == 0
    shown = capsys.readouterr().out
    assert manifest.run_id in shown
    assert len(manifest.days) > 1 or number(recorded["costs"]["cost"]) in shown


@pytest.mark.parametrize("study", ["feedback", "ac-outages"])
def test_a_run_still_gets_its_report(version2, study):
    report = build_report(*last_run(version2, study))
    assert {"summary", "grid", "plots", "findings"} <= {section.key for section in report.sections}


@pytest.mark.parametrize("study", STUDIES)
def test_an_export_holds_the_values_that_version_2_exported(version2, tmp_path, study):
    store, manifest = last_run(version2, study)
    assert tcr("export", "--store", store.root, "--run", manifest.run_id, "--out", tmp_path) == 0
    exported = list((version2 / "exports" / study).iterdir())
    assert len(exported) == 12
    for path in exported:
        then = pd.read_parquet(path)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / path.name)[then.columns], then)


@pytest.mark.parametrize("study", [*LINEAR, "feeder"])
def test_todays_repair_costs_what_version_2_certified(version2, study):
    """A mesh under AC physics is left out, because version 2 did not share its losses."""
    store, manifest = last_run(version2, study)
    then = store.read_run(manifest)["decisions"]
    model = StoredModel.of(store, manifest)
    span = then["time"].min(), then["time"].max() + pd.Timedelta(hours=1)
    tables = model.candidates(*span), model.loads(*span)
    today = repair_hours(model.case, model.belief, *tables, previous=model.previous).decisions
    assert list(today["status"]) == list(then["status"])
    np.testing.assert_allclose(today[COSTS], then[COSTS], rtol=1e-4, atol=1e-4 * then["cost"].max())


@pytest.mark.usefixtures("unguarded")
@pytest.mark.parametrize(("study", "day"), [("feedback", DAYS[1]), ("curative", None)])
def test_the_store_takes_a_new_run_and_keeps_the_old_one(version2, tmp_path, study, day):
    folder = Path(shutil.copytree(version2 / "studies" / study, tmp_path / study))
    shutil.copytree(version2 / "store", folder / "store")
    store, old = last_run(folder, study)
    new = run(folder, day)
    assert new.run_id != old.run_id
    assert verify_store(store, new.run_id).faults == []
    assert verify_store(store, old.run_id).faults == []
    assert tcr("diff", "--store", store.root, "--study", study) == 0
