"""Margins are held against the history, out of sample."""

import numpy as np
import pytest

import tcr
from tcr.physics.dc import DcFlow
from tests.discovery.histories import History, dense_flows

FAULTS = {"l1": 1.5}


def with_loop_flow(history, scans, mw=15.0):
    """A flow round one mesh, as from a phase shifter that the model lacks. No reactance or outage explains it."""
    push = np.eye(len(history.network.lines))[9]
    network = history.network
    injected = np.zeros((1, len(network.buses)))
    injected[0, [network.from_index[9], network.to_index[9]]] = 1, -1
    loop = push - dense_flows(network, injected, FAULTS)[0]
    history.flow_mw[scans] += mw * loop / loop[9]
    return history


def margin_mw(calibration, line=9, risk=0.02):
    samples = calibration.belief().samples.misfit.get("flow_mw")
    return 0.0 if samples is None else np.quantile(samples[line], 1 - risk)


def test_a_sound_history_passes_its_replay():
    calibration = tcr.calibrate(History(FAULTS, count=360).study())
    assert margin_mw(calibration) == 0
    assert not calibration.warnings


def test_spells_that_break_a_margin_widen_it_with_a_warning():
    scans = np.r_[60:72, 150:162, 270:282]
    calibration = tcr.calibrate(with_loop_flow(History(FAULTS, count=360), scans).study())
    assert margin_mw(calibration) == pytest.approx(15, rel=0.15)
    assert any("Replayed on past hours" in warning and "l9" in warning for warning in calibration.warnings)


def test_an_error_in_the_last_readings_is_covered_however_young():
    calibration = tcr.calibrate(with_loop_flow(History(FAULTS, count=360), np.s_[-2:]).study())
    assert margin_mw(calibration) == pytest.approx(15, rel=0.15)
    assert any("The last readings of flow_mw" in warning for warning in calibration.warnings)


def test_a_loop_flow_that_has_lasted_some_hours_becomes_a_shift_of_the_model():
    history = with_loop_flow(History(FAULTS, count=120), np.s_[-8:])
    calibration = tcr.calibrate(history.study())
    assert any("a change in the grid" in warning for warning in calibration.warnings)
    assert DcFlow(calibration.belief().network).flows(history.mw[-8:]) == pytest.approx(history.flow_mw[-8:], abs=2.5)


def test_one_wild_last_reading_widens_nothing():
    history = History(FAULTS, count=360)
    history.flow_mw[-1, 9] += 30
    assert margin_mw(tcr.calibrate(history.study())) == 0
