"""A state estimator's solved flows confirm no limit, while readings of the same grid do."""

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.io.networks.matpower.case import read_matpower
from tests.tasks.triangle import GRID

TIMES = pd.date_range("2026-07-01", periods=48, freq="h", tz="UTC")


def evidence(noise_mw, decimals):
    rng = np.random.default_rng(0)
    first_mw, second_mw = rng.uniform(80, 160, 48), rng.uniform(0, 60, 48)
    # In a triangle of equal lines, two thirds of a unit's output take the direct way.
    flows = (first_mw - second_mw) / 3, (2 * first_mw + second_mw) / 3, (first_mw + 2 * second_mw) / 3
    meters = {f"flow_mw:{line}": flow_mw for line, flow_mw in enumerate(flows, 1)}
    meters |= {"output_mw:1": first_mw, "output_mw:2": second_mw, "load_mw:3": first_mw + second_mw}
    readings = (pd.DataFrame(meters, TIMES) + rng.normal(0, noise_mw, (48, 6))).round(decimals)
    candidates = pd.DataFrame({"time": ["2026-07-03 00:00"], "1": 180, "2": 0})
    loads = pd.DataFrame({"time": ["2026-07-03 00:00"], "3": 180})
    study = tcr.build_study(read_matpower(GRID, "grid.m"), candidates, loads=loads, measurements=readings)
    certificates = tcr.repair_dispatch(study)
    return set(certificates.constraints.query("kind == 'flow'")["evidence"]), certificates.warnings


@pytest.mark.parametrize("decimals", [1, 6])
def test_solved_flows_confirm_nothing_however_they_are_rounded(decimals):
    found, warnings = evidence(0.0, decimals)
    assert found == {"unverified"}
    assert any("state estimator" in warning for warning in warnings)


def test_good_meters_do():
    assert evidence(0.2, 1)[0] == {"confirmed"}
