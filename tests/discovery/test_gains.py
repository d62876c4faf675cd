"""Meters that read a little high or low, or that hold a value until it moves by a dead-band."""

from dataclasses import replace

import numpy as np
import pytest

import tcr
from tests.discovery.histories import ENDS, History, bad_meters, dense_flows, found

FAULTS = {"l1": 1.5, "l14": 0.65}


def with_gains(sigma=0.1):
    history = History(FAULTS, count=100, sigma=sigma)
    gain = 1 + history.random.uniform(0.005, 0.02, len(ENDS)) * history.random.choice([-1, 1], len(ENDS))
    history.flow_mw += history.true_mw * (gain - 1)
    return history, gain


def test_gains_are_estimated_and_are_neither_faults_nor_misfit():
    history, gain = with_gains()
    calibration = tcr.calibrate(history.study())
    assert found(calibration) == pytest.approx(FAULTS, rel=0.01)
    assert calibration.meters.query("kind == 'flow_mw'")["gain"].to_numpy() == pytest.approx(gain, abs=0.004)
    assert not calibration.warnings
    assert not calibration.belief().samples.misfit


def test_sound_meters_get_no_gain_unless_their_accuracy_is_stated():
    study = History(FAULTS, count=100, sigma=0.1).study()
    exact = tcr.calibrate(study)
    doubted = tcr.calibrate(replace(study, measurements=study.measurements.assign(accuracy_pct=2.0)))
    assert (exact.meters["gain"].dropna() == 1).all()
    assert (doubted.meters.query("kind == 'flow_mw'")["gain"] != 1).all()
    spreads = [each.belief().samples.parameters["x_pu"][1].std() for each in (exact, doubted)]
    assert spreads[1] > 1.05 * spreads[0]


def test_gains_beyond_those_that_are_fitted_hide_no_fault_and_never_narrow_a_margin(monkeypatch):
    monkeypatch.setattr("tcr.discovery.estimator.gains.MOST_FITTED_BY_READINGS", 500)
    calibration = tcr.calibrate(with_gains()[0].study())
    assert found(calibration) == pytest.approx(FAULTS, rel=0.03)
    misfit_mw = calibration.belief().samples.misfit["flow_mw"]
    assert (abs(misfit_mw.mean(axis=1)) <= 0.2 * misfit_mw.std(axis=1)).all()


def test_a_value_that_a_dead_band_holds_is_no_error_of_the_meter_or_the_model():
    history = History(FAULTS, count=150, sigma=0.05)
    # Loads that drift slowly, so that most values are held.
    history.mw = np.linspace(history.mw[0], history.mw[1], 150) + 0.01 * (history.mw - history.mw.mean(axis=0))
    history.flow_mw = dense_flows(history.network, history.mw, FAULTS) + (history.flow_mw - history.true_mw)
    for scan in range(1, 150):
        is_held = abs(history.flow_mw[scan] - history.flow_mw[scan - 1]) < 0.5
        history.flow_mw[scan, is_held] = history.flow_mw[scan - 1, is_held]
    calibration = tcr.calibrate(history.study())
    assert found(calibration) == pytest.approx(FAULTS, rel=0.03)
    assert not bad_meters(calibration)
    assert not calibration.warnings


def test_a_state_estimators_solved_flows_confirm_nothing():
    history = History(count=50, sigma=0.0)
    history.flow_mw = history.flow_mw.round(3)
    calibration = tcr.calibrate(history.study(stated=False))
    assert calibration.belief().line_evidence.empty
    assert calibration.belief().samples is None
    assert any("solved flows" in warning for warning in calibration.warnings)
