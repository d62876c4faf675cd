"""Substations that are read a few minutes apart."""

import re

import numpy as np
import pytest

import tcr
from tests.discovery.histories import History, bad_meters, found

FAULTS = {"l1": 1.5, "l14": 0.65}


def read_late(delay_min):
    """Each bus's meters read what lay between the last hour and this one, `delay_min` ago."""
    history = History(FAULTS, count=100, sigma=0.1)
    for values, true_mw, share in (
        (history.flow_mw, history.true_mw, delay_min[history.network.from_index] / 60),
        (history.mw, history.mw, delay_min / 60),
    ):
        values[1:] -= share * np.diff(true_mw, axis=0)
    history.mw += 0.1 * history.random.standard_normal(history.mw.shape)
    return tcr.calibrate(history.study())


@pytest.mark.parametrize("seed", [0, 1])
def test_delays_are_estimated_and_are_neither_faults_nor_bad_meters(seed):
    delay_min = np.random.default_rng(seed).uniform(0, 5, 16)
    calibration = read_late(delay_min)
    assert found(calibration) == pytest.approx(FAULTS, rel=0.01)
    assert not bad_meters(calibration)
    (warning,) = calibration.warnings
    assert float(re.search(r"up to ([\d.]+) minutes apart", warning)[1]) == pytest.approx(np.ptp(delay_min), abs=0.4)


def test_meters_that_are_read_at_one_instant_get_no_delay():
    assert not read_late(np.zeros(16)).warnings
