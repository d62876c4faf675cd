"""Each scan is judged on the network of its time, and what moved off the log is found."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.model.changes import spans, with_changes
from tests.discovery.histories import ENDS, History, bad_meters, dense_flows, found, mesh

FAULTS = {"l1": 1.5, "l14": 0.65}
HOUR = pd.Timedelta(hours=1)


def shifted(shift_deg):
    """A history in which line 4 shifts by these angles. That is a pair of injections, less its own share."""
    history = History(FAULTS, count=100)
    network = history.network
    driven_mw = np.radians(shift_deg) / network.lines["x_pu"]["l4"] * network.base_mva * np.ones(100)
    injected_mw = np.outer(driven_mw, network.incidence[[4]].toarray()[0])
    history.flow_mw += dense_flows(network, injected_mw, FAULTS) - np.outer(driven_mw, np.eye(len(ENDS))[4])
    return history


ANGLES_DEG = np.repeat([2.0, -3, 0, 4, -1, 1, -4, 3, 0, -2], 10)


def test_a_shifter_that_moved_as_logged_is_no_finding():
    history = shifted(ANGLES_DEG)
    log = spans("lines", "shift_deg", ["l4"] * 100, ANGLES_DEG, history.times, history.times + HOUR)
    calibration = tcr.calibrate(replace(history.study(), network=with_changes(history.network, log)))
    assert found(calibration) == pytest.approx(FAULTS, rel=0.02)
    assert not calibration.warnings


def test_a_fixed_shift_that_the_model_lacks_is_found_and_corrected():
    calibration = tcr.calibrate(shifted(2.0).study())
    rows = calibration.findings.query("discovered and kind != 'reactance'")
    assert rows[["kind", "id"]].to_numpy().tolist() == [["shift", "l4"]]
    assert calibration.network.lines["shift_deg"]["l4"] == pytest.approx(2, abs=0.05)
    assert abs(calibration.belief().samples.shift_deg[4]).max() < 0.1
    assert not calibration.warnings


@pytest.mark.parametrize("listed", [True, False])
def test_a_shifter_that_moved_off_the_log_is_sampled_unless_the_repair_sets_it(listed):
    history = shifted(ANGLES_DEG)
    lines = history.network.lines.copy()
    lines.loc["l4", ["shift_min_deg", "shift_max_deg"]] = -10, 10
    shifters = pd.DataFrame({"line": ["l4"], "cost": 1.0, "min_deg": -10.0, "max_deg": 10.0}) if listed else None
    calibration = tcr.calibrate(
        replace(history.study(), network=replace(history.network, lines=lines), shifters=shifters)
    )
    assert {line: ratio for line, ratio in found(calibration).items() if line != "l4"} == pytest.approx(
        FAULTS, rel=0.02
    )
    assert ("l4" in found(calibration)) != listed
    samples_deg = calibration.belief().samples.shift_deg
    spread_deg = 0 if samples_deg is None else samples_deg[4].std()
    assert spread_deg == pytest.approx(0 if listed else ANGLES_DEG.std(), abs=0.2)
    assert not bad_meters(calibration)


def test_a_line_that_ended_at_another_bus_for_a_while():
    history = History(FAULTS, count=100)
    ends = [*ENDS[:5], (6, 12), *ENDS[6:]]
    history.flow_mw[20:70] += (dense_flows(mesh(ends), history.mw, FAULTS) - history.true_mw)[20:70]
    moved = spans("lines", "to_bus", ["l5"], "b12", history.times[20], history.times[70])
    calibration = tcr.calibrate(replace(history.study(), network=with_changes(history.network, moved)))
    assert found(calibration) == pytest.approx(FAULTS, rel=0.02)
    assert not calibration.warnings


def test_a_new_line_is_not_held_open_on_the_day_that_it_is_commissioned():
    history = History(FAULTS | {"l9": np.inf}, count=100)
    history.flow_mw[:, 9] = np.nan
    calibration = tcr.calibrate(history.study())
    assert calibration.seen is None
    assert any("newly commissioned" in warning and "l9" in warning for warning in calibration.warnings)
