"""Currents that are lost in their meter's noise."""

from dataclasses import replace

import numpy as np
import pytest

from tcr.discovery.estimator.ammeters import without_idle_currents
from tcr.discovery.estimator.fit import Start
from tests.discovery.pandapower_history import ac_study
from tests.discovery.test_estimator import scans_and_unknowns

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def test_an_idle_ammeter_is_left_out_unless_it_plainly_reads_a_current():
    scans, unknowns = scans_and_unknowns(ac_study(("current_a", "to")))
    idle, value = 12, scans.value.copy()
    sigma = 5 * value[:, idle].mean()
    value[:, idle] = abs(value[:, idle] + sigma * np.random.default_rng(0).standard_normal(len(scans)))
    value[-1, idle] = 20 * sigma

    is_gap = np.isnan(without_idle_currents(Start.nominal(replace(scans, value=value), unknowns)).scans.value)
    assert is_gap[:, idle].tolist() == [True] * (len(scans) - 1) + [False]
    assert not is_gap[:, :3].any()
