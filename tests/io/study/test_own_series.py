"""A PyPSA network's own series as loads, candidates and bounds."""

import pandas as pd
import pytest

from tcr.io.study import tables
from tcr.io.study.frames import build_study
from tcr.io.study.load import load_study
from tcr.io.study.study_file import read_study_file
from tests.io.study.samples import noted, refusal

HOURS = pd.date_range("2026-06-13", periods=3, freq="h")


@pytest.fixture(scope="module")
def model():
    network = pytest.importorskip("pypsa").Network(snapshots=HOURS)
    network.add("Bus", ["a", "b"], v_nom=220)
    network.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=100)
    network.add("Load", "town", bus="b", p_set=pd.Series([90.0, 120, 150], HOURS))
    wind = {"p_max_pu": pd.Series([0.5, 0.25, 1], HOURS), "p_set": pd.Series([90.0, 50, 150], HOURS)}
    network.add("Generator", "wind", bus="a", p_nom=200, marginal_cost=1, **wind)
    network.add("Generator", "gas", bus="b", p_nom=200, marginal_cost=40, p_set=pd.Series([0.0, 70, 0], HOURS))
    return network


def column(table, key, name, value):
    return table.loc[table[key] == name, value].tolist()


def test_a_study_that_names_only_the_network(model, tmp_path):
    model.export_to_csv_folder(tmp_path / "grid")
    (tmp_path / "study.toml").write_text('[inputs]\nnetwork = "grid"\n')
    study, study_file = load_study(tmp_path), read_study_file(tmp_path)
    assert column(study.loads, "bus", "b", "p_mw") == [90, 120, 150]
    assert column(study.candidates, "unit", "wind", "p_max_mw") == [100, 50, 200]
    pd.testing.assert_frame_equal(tables.read_input(study_file, "candidates", study.network).frame, study.candidates)
    pd.testing.assert_frame_equal(
        tables.read_input(study_file, "loads", study.network, times=study.times).frame, study.loads
    )
    pd.testing.assert_frame_equal(build_study(model).candidates, study.candidates)


def test_other_candidates_get_the_snapshots_bounds_and_loads_as_far_as_they_reach(model):
    candidates = pd.DataFrame({"wind": 40.0, "gas": 80.0}, HOURS.rename("time"))
    study = build_study(model, candidates[1:])
    assert column(study.candidates, "unit", "wind", "p_max_mw") == [50, 200]
    assert column(study.loads, "bus", "b", "p_mw") == [120, 150]
    later = build_study(model, candidates.shift(1, "h"))
    assert column(later.loads, "bus", "b", "p_mw") == [90] * 3
    assert noted(later, "warning: loads: the first snapshot's hold in every hour")
    assert noted(later, "warning: candidates: beyond the network's snapshots, 'wind'")


def test_another_format_has_no_series(tmp_path):
    assert "no case date" in refusal(tmp_path, candidates=None, bottom='candidates = "network"')
