from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.api import weather_ratings_of
from tcr.calibration.calibrate import study_residuals
from tcr.calibration.ratings.calibrate import calibrate_ratings
from tcr.discovery.ratings.examine import examine_ratings
from tcr.simulation.ratings import simulate_ratings
from tcr.simulation.scenario import Scenario
from tcr.threads import sharing
from tests.discovery.histories import bad_meters, found, mesh, readings, study_of
from tests.repair.grids import hours

TIMES = hours(200)


@cache
def simulated(field):
    return simulate_ratings(Scenario(field=field, test_hours=96))


def believed(study, times):
    calibration = tcr.calibrate(study)
    return calibration, calibration.belief(weather_ratings_of(study)).ratings(times, 1.0)


def steady_readings():
    return 100 + np.random.default_rng(0).standard_normal((len(TIMES), len(mesh().lines)))


def calibrated(value):
    return tcr.calibrate(study_of(mesh(), TIMES, readings("rating_mw", mesh().lines.index, TIMES, value)))


def test_ratings_that_are_off_by_a_constant():
    value = steady_readings()
    value[:, :3] += [-20, 15, -2]
    calibration = calibrated(value)
    assert found(calibration) == pytest.approx({"l0": 0.8, "l1": 1.15}, abs=0.003)
    # The third is too small to report, but a repair must still keep clear of it.
    ratings = calibration.belief().ratings(TIMES[:1], 1.0)
    assert ratings.shortfalls(np.array([0]), np.array([2])).mean() == pytest.approx(2, abs=0.3)


def test_a_rating_that_lately_fell_takes_its_new_level():
    value = steady_readings()
    value[-10:, 0] -= 30
    calibration = calibrated(value)
    assert found(calibration) == pytest.approx({"l0": 0.7}, abs=0.02)
    assert calibration.findings["note"][0] == f"changed at {TIMES[-10]:%Y-%m-%d %H:%M} UTC"


def test_dropouts_and_stuck_sensors_are_no_findings_but_one_still_stuck_low_is_heeded():
    value = steady_readings()
    value[::8, 0], value[50:, 1], value[50:100, 2], value[50:, 3] = 0, 83.0, 83.0, value[49, 3]
    calibration = calibrated(value)
    assert not found(calibration)
    stuck = {("rating_mw", line, "stuck") for line in ("l1", "l2", "l3")}
    assert bad_meters(calibration) == {("rating_mw", "l0", "dropouts"), *stuck}
    belief = calibration.belief()
    assert belief.ratings(TIMES[:1], 1.0).rating_mw[0, :4].tolist() == [100, 83, 100, 100]
    assert "l1" not in belief.line_evidence
    assert any("posted derating would be: l1." in warning for warning in calibration.warnings)


def test_brief_dips_stay_in_the_samples_but_spikes_both_ways_do_not():
    value = steady_readings()
    value[14::24, :2] -= 35
    value[2::24, 1] += 35
    calibration = calibrated(value)
    shortfall_mw = calibration.belief().ratings(TIMES[:1], 1.0).shortfalls(np.zeros(2, int), np.arange(2))
    assert (shortfall_mw > 25).mean(axis=1) == pytest.approx([1 / 24, 0], abs=0.015)
    assert any("noise explains: l0." in warning for warning in calibration.warnings)


def test_brief_dips_of_a_line_that_follows_the_weather_stay_in_the_samples():
    study = simulated(field=False).study
    name, table = simulated(field=False).truth.rating_mw.columns[0], study.measurements
    dipped = (table["id"] == name) & (np.random.default_rng(0).random(len(table)) < 0.05)
    study = replace(study, measurements=table.assign(value=table["value"].mask(dipped, 0.7 * table["value"])))
    calibration, ratings = believed(study, simulated(field=False).truth.rating_mw.index)
    hour = np.arange(len(ratings.rating_mw))
    line = np.full(len(hour), calibration.network.lines.index.get_loc(name))
    often = (ratings.shortfalls(hour, line) > 0.2 * ratings.rating_mw[hour, line, None]).mean()
    assert 0.03 < often < 0.12


def test_a_rating_that_swings_with_no_weather_given_keeps_its_swings_in_the_samples():
    value = steady_readings()
    value[:, 0] += 20 * np.sin(np.arange(len(TIMES)) * 2 * np.pi / 24)
    calibration = calibrated(value)
    ratings = calibration.belief().ratings(TIMES[:1], 1.0)
    lowest_mw = ratings.rating_mw[0, 0] - np.quantile(ratings.shortfalls(np.array([0]), np.array([0])), 0.98)
    assert list(found(calibration)) == ["l0"]
    assert 76 < lowest_mw < 81


def test_ratings_follow_weather_that_the_history_never_saw():
    simulation = simulated(field=False)
    true_mw = simulation.truth.rating_mw
    calibration, ratings = believed(simulation.study, true_mw.index)
    lines = calibration.network.lines.index.get_indexer(true_mw.columns)
    assert set(found(calibration)) == set(true_mw.columns)
    assert ratings.rating_mw[:, lines] == pytest.approx(true_mw.to_numpy(), rel=0.02)


def test_true_ratings_fall_below_the_samples_quantiles_about_as_often_as_stated():
    simulation = simulated(field=True)
    true_mw = simulation.truth.rating_mw
    calibration, ratings = believed(simulation.study, true_mw.index)
    hour, column = np.indices(true_mw.shape).reshape(2, -1)
    line = calibration.network.lines.index.get_indexer(true_mw.columns)[column]
    shortfall_mw = ratings.rating_mw[hour, line] - true_mw.to_numpy().ravel()
    samples = ratings.shortfalls(hour, line)
    for level in (0.02, 0.1):
        assert 0.3 * level < (shortfall_mw > np.quantile(samples, 1 - level, axis=1) + 1e-3).mean() < 1.5 * level
    assert (samples <= ratings.largest_shortfall_mw[hour, line, None] + 1e-6).all()
    alone = calibration.belief(weather_ratings_of(simulation.study)).ratings(true_mw.index[[7]], 1.0)
    assert alone.shortfalls(0 * hour[hour == 7], line[hour == 7]) == pytest.approx(samples[hour == 7], abs=1e-3)


def test_a_weather_rated_line_with_no_meter_is_held_to_the_lower_of_its_two_ratings():
    simulation = simulated(field=False)
    study, true_mw = simulation.study, simulation.truth.rating_mw
    name = true_mw.columns[0]
    study = replace(study, measurements=study.measurements[study.measurements["id"] != name])
    calibration, ratings = believed(study, true_mw.index)
    rating_mw = pd.DataFrame(ratings.rating_mw, columns=study.network.lines.index)[name].to_numpy()
    assert rating_mw == pytest.approx(true_mw[name].clip(upper=study.network.lines["rating_mw"][name]).to_numpy())
    assert name not in calibration.belief(weather_ratings_of(study)).line_evidence
    assert any(name in warning and "unverified" in warning for warning in calibration.warnings)


def test_workers_change_no_sample():
    study = simulated(field=True).study
    weather, residuals = study_residuals(study)
    samples = []
    for workers in (1, 2):
        with sharing(workers):
            fit = examine_ratings(study.network, residuals.history.readings["rating_mw"], weather, study.settings)
        arguments = (fit.lines, weather, study.settings, 1000, np.random.default_rng(0))
        lines = calibrate_ratings(study.network, fit, *arguments).model.weather[0]
        samples.append(np.r_[lines.places.ravel(), lines.shifts.ravel()])
    assert np.array_equal(*samples)
