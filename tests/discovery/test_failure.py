"""A fit that the last readings contradict certifies nothing, and one bad meter is no such contradiction."""

from dataclasses import replace

import numpy as np
import pytest

import tcr
from tcr.discovery.estimator.fit import Start, fit_parameters
from tcr.discovery.failure import failures
from tests.discovery.histories import ENDS, History, dense_flows, mesh
from tests.discovery.pandapower_history import ac_study
from tests.discovery.test_estimator import scans_and_unknowns


def rewired(scans):
    """A history whose last scans come from a grid in which line l5 ends at another bus than the model says."""
    history = History(count=100)
    ends = [*ENDS[:5], (6, 12), *ENDS[6:]]
    true_mw = dense_flows(mesh(ends), history.mw)
    history.flow_mw[-scans:] += (true_mw - history.true_mw)[-scans:]
    return history


@pytest.mark.parametrize("scans", [2, 10])
def test_no_hour_is_certified_on_a_grid_that_is_wired_otherwise_however_lightly_it_is_loaded(scans):
    study = rewired(scans).study()
    lines = study.network.lines.assign(rating_mw=1e4)
    study = replace(study, network=replace(study.network, lines=lines), candidates=study.candidates.assign(p_mw=80.0))
    calibration = tcr.calibrate(study)
    certificates = tcr.repair_dispatch(study, calibration)
    assert any("The last readings contradict the calibrated model" in warning for warning in calibration.warnings)
    assert not certificates.decisions["status"].isin(["unchanged", "repaired"]).any()
    assert tcr.verify(study, calibration, certificates) == []


def test_one_meter_that_breaks_at_the_end_leaves_the_risk_stated():
    history = History(count=100)
    history.flow_mw[-5:, 9] += 50
    assert tcr.calibrate(history.study()).risk_floor < 0.02


def test_a_unit_that_stops_for_one_hour_is_no_dropout_but_a_lost_reading_is():
    history = History(count=100)
    history.mw[30, 0] += history.mw[30, 3]
    history.mw[30, 3] = 0
    history.flow_mw[30] = dense_flows(history.network, history.mw[[30]])
    history.mw[np.argmax(history.mw[:, 12]), 12] = 0
    meters = tcr.calibrate(history.study()).meters.query("kind == 'injection_mw' and dropped > 0")
    assert meters["id"].tolist() == ["b12"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fit_whose_parameters_solve_no_scan_states_no_risk():
    start = Start.nominal(*scans_and_unknowns(ac_study(("flow_mw", "from"))))
    assert failures(fit_parameters(start))[0] == 0
    beyond_collapse = start.changed(departure=29.0 * start.unknowns.is_common)
    risk, warnings = failures(fit_parameters(beyond_collapse, 0))
    assert risk == 1
    assert "no power flow in any past interval" in warnings[0]
