"""The paper's method and the baselines, against their formulas worked out here."""

import numpy as np
import pytest
from scipy import stats

import tcr
from tcr.calibration.ablations import calibrate_ablated
from tests.discovery.histories import SIGMA_MW, History, dense_flows, found, mesh, readings, study_of
from tests.repair.grids import hours

TIMES = hours(50)
VALUE = 100 + np.random.default_rng(0).standard_normal((50, 24)) + np.r_[-20, -1.5, np.zeros(22)]


def rated(**settings):
    study = study_of(mesh(), TIMES, readings("rating_mw", mesh().lines.index, TIMES, VALUE, 1.0), **settings)
    calibration = tcr.calibrate(study)
    return calibration, calibration.belief().ratings(TIMES[:1], 1.0)


@pytest.mark.parametrize(("method", "z"), [("paper", stats.norm.isf(0.02)), ("tcr0", 0.0)])
def test_the_papers_test_trust_and_margin(method, z):
    calibration, ratings = rated(method=method)
    p_value, difference = stats.chi2.sf(((VALUE - 100) ** 2).sum(axis=0), 50), VALUE.mean(axis=0) - 100
    discovered = stats.false_discovery_control(p_value) <= 0.1
    trust = np.clip(1 - 1 / 50 / difference**2, 0, 1) * discovered
    assert discovered[:2].all()
    assert calibration.findings["p_value"].to_numpy() == pytest.approx(p_value)
    assert calibration.findings["trust"].to_numpy() == pytest.approx(trust)
    assert ratings.rating_mw[0] == pytest.approx(100 + trust * difference)
    assert ratings.margin_mw[0] == pytest.approx(z * (1 - trust) * abs(difference) * discovered)
    assert calibration.belief().samples is None


def test_the_papers_test_of_each_flow_blames_the_neighbours_too():
    history = History({"l1": 1.5})
    calibration = tcr.calibrate(history.study(method="paper"))
    energy = (((history.flow_mw - dense_flows(history.network, history.mw)) / SIGMA_MW) ** 2).sum(axis=0)
    assert calibration.findings["p_value"].to_numpy() == pytest.approx(stats.chi2.sf(energy, 200))
    assert len(found(calibration)) > 5
    assert found(calibration)["l1"] == pytest.approx(1.5, rel=0.02)


def test_the_papers_method_is_refused_where_it_blames_too_many_lines_to_fit(monkeypatch):
    monkeypatch.setattr("tcr.discovery.discover.MOST_FITTED", 5)
    with pytest.raises(tcr.InputError, match=r'at most 5 can be fitted together\. Use method = "tcr"'):
        tcr.calibrate(History({"l1": 1.5}).study(method="paper"))


@pytest.mark.parametrize(
    ("method", "margin_mw"),
    [("naive", 0.0), ("robust", 15.0), ("chance-quantile", np.quantile(100 - VALUE, 0.98, axis=0))],
)
def test_the_baselines_keep_the_model_and_add_their_margin(method, margin_mw):
    calibration, ratings = rated(method=method)
    assert calibration.findings.empty
    assert (ratings.rating_mw == 100).all()
    assert ratings.margin_mw[0] == pytest.approx(margin_mw)


def test_ablations_calibrate_every_line_or_as_many_picked_blindly():
    study = History({"l1": 1.5, "l14": 0.65}).study()
    assert len(found(calibrate_ablated(study, "calibrate-all"))) == 24
    blind = found(calibrate_ablated(study, "random-discovery"))
    assert len(blind) == 2
    assert set(blind) != {"l1", "l14"}
