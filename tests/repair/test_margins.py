from dataclasses import replace

import numpy as np
import pytest

from tcr.certificate.replay import replay
from tcr.model.belief import Belief, ErrorSamples, HourlyRatings
from tcr.repair.margins import RowsAtRisk, common_quantile, stated_risk
from tcr.repair.problem import RowValues
from tests.repair.grids import doubting, feeder, make_network, mesh, noise, ptdf, sample_of, wide


def uncertain_ratings(sample, shortfalls):
    rating_mw = sample.case.network.lines["rating_mw"].to_numpy()

    def ratings(times, step_h):
        shape = (len(times), len(rating_mw))
        reach = np.broadcast_to(shortfalls.max(axis=1), shape)
        return HourlyRatings(np.broadcast_to(rating_mw, shape), None, reach, lambda _, lines: shortfalls[lines])

    return replace(doubting(sample), ratings=ratings)


@pytest.mark.parametrize("with_outages", [False, True])
@pytest.mark.parametrize("risk", [0.02, 0.1])
def test_fresh_wrong_reactances_break_a_limit_about_as_often_as_stated(risk, with_outages):
    sample = mesh(3, count=12).changed(risk=risk)
    lines = sample.case.network.lines
    sample = sample.changed(contingencies=tuple(lines.index[:5]) if with_outages else ())
    result = sample.repair(doubting(sample, reactance=noise(0, 14, 0.02)))
    injections = wide(result.setpoints, "p_mw") - wide(sample.loads, "p_mw", "bus")
    unsafe = np.zeros((12, 600), bool)
    for world, error in enumerate(noise(1, 14, 0.02, 600).T):
        truth = sample.with_lines(x_pu=lines["x_pu"] * (1 + error)).case.network
        for outage in (None, *sample.case.contingencies):
            limit = lines["rating_mw"].to_numpy() * (1 if outage is None else 1.3)
            unsafe[:, world] |= (abs(injections @ ptdf(truth, outage).T) > limit + 1e-6).any(axis=1)
    bound = (result.decisions["model_error_cost"] > 0).to_numpy()
    assert bound.sum() >= 6
    assert risk / 5 < unsafe[bound].mean() <= risk
    assert unsafe[bound].mean() == pytest.approx(result.decisions["risk"][bound].mean(), rel=0.6)
    assert set(result.decisions["status"]) <= {"repaired", "unchanged"}


def test_fresh_wrong_resistances_break_a_voltage_at_most_as_often_as_asked():
    sample = feeder(1).changed(risk=0.1)
    result, unsafe = sample.repair(doubting(sample, resistance=noise(0, 6, 0.05))), []
    for error in noise(1, 6, 0.05, 200).T:
        truth = sample.with_lines(r_pu=sample.case.network.lines["r_pu"] * (1 + error)).case.network
        unsafe.append(replay(sample.case, truth, result.setpoints, sample.loads)[1].min(axis=1) < 0.95)
    assert 0.02 < np.mean(unsafe) <= 0.11


def test_one_binding_limit_gets_a_normal_quantile_and_carries_the_model_error_cost():
    sample = sample_of(make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0), [[80, 0]], [[0, 80]])
    result = sample.repair(uncertain_ratings(sample, noise(0, 1, 2.0)))
    row, decision = result.constraints.iloc[0], result.decisions.iloc[0]
    assert 2.054 < row["margin"] / 2.0 < 2.6
    assert decision["congestion_cost"] == pytest.approx(1200)
    assert decision["model_error_cost"] == pytest.approx(40 * row["margin"]) == row["model_error_cost"]


def test_more_binding_limits_than_spare_samples_still_meet_the_risk():
    network = make_network([(0, i) for i in range(1, 41)], unit_buses=range(41), rating_mw=20.0, p_max_mw=2000.0)
    sample = sample_of(network, [[1200] + [0] * 40], [[0] + [30] * 40])
    margins = sample.repair(uncertain_ratings(sample, noise(0, 40, 1.0))).constraints["margin"].to_numpy()
    assert (noise(1, 40, 1.0, 20_000) > margins[:, None]).any(axis=0).mean() <= 0.02


def test_a_margin_that_cannot_be_kept_is_reported_with_the_risk_reached():
    network = make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0, p_max_mw=[200.0, 32.0])
    sample = sample_of(network, [[80, 0]], [[0, 80]])
    result = sample.repair(uncertain_ratings(sample, noise(0, 1, 2.0)))
    assert result.decisions["status"][0] == "reduced_margin"
    assert result.constraints["margin"][0] == pytest.approx(2, abs=1e-5)
    assert result.decisions["risk"][0] == pytest.approx(0.159, abs=0.03)


def test_a_biased_flow_or_voltage_is_covered_on_its_own_side_only():
    sample = sample_of(
        make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0), [[80, 0], [0, 80]], [[0, 80], [80, 0]]
    )
    result = sample.repair(doubting(sample, flow_mw=np.full((1, 1000), 3, np.float32)))
    assert result.constraints["value"].tolist() == pytest.approx([47, -50])
    sample = feeder(0)
    result = sample.repair(doubting(sample, voltage_pu=np.full((7, 1000), -0.002, np.float32)))
    np.testing.assert_allclose(result.constraints["value"], 0.952, atol=1e-5)


def test_a_history_too_short_for_the_risk_is_not_certified_at_it():
    sample = mesh(0)
    decisions = sample.repair(replace(doubting(sample, reactance=noise(0, 14, 0.02)), risk_floor=0.05)).decisions
    assert set(decisions.query("cost > 0")["status"]) == {"reduced_margin"}
    assert (decisions.query("cost > 0")["risk"] == 0.05).all()


def test_margins_and_ramps_hold_together():
    sample = mesh(4).with_units(ramp_mw_per_h=15.0)
    decisions = sample.repair(doubting(sample, reactance=noise(0, 14, 0.03))).decisions
    assert decisions["model_error_cost"].sum() > 0
    assert (decisions["risk"] <= 0.02).all()


@pytest.mark.parametrize("rows", [1, 3, 4])
def test_the_planned_failures_are_those_of_fresh_samples_on_average(rows):
    # Each hour draws its own uniform errors, so the chance that fresh ones beat its margins is known exactly.
    hours, count = 300, 1000
    errors = np.random.default_rng(rows).random((hours * rows, count), np.float32)
    found = RowValues(np.arange(hours).repeat(rows), np.tile(np.arange(rows), hours), np.zeros(hours * rows))
    margins, planned = common_quantile(RowsAtRisk(found, np.zeros(hours * rows), errors), 12, hours)
    true_risk = 1 - margins.reshape(hours, rows).prod(axis=1)
    assert true_risk.mean() == pytest.approx(planned.mean() / count, rel=0.05)
    assert true_risk.mean() <= stated_risk(planned, count).mean()
    assert (true_risk > 0.02).mean() < 0.05


def test_samples_of_a_column_that_no_model_knows_are_refused_and_not_given_no_margin():
    sample = mesh(0)
    samples = ErrorSamples(1000, {"b_pu": np.zeros((14, 1000), np.float32)})
    with pytest.raises(NotImplementedError, match="b_pu"):
        sample.repair(replace(Belief.trusting(sample.case.network), samples=samples))
