"""A bad meter is reported as one, and never as a fault of its line."""

import numpy as np
import pytest

import tcr
from benchmarks.spoilers import few_meters, rows_of, with_readings
from tcr.simulation.feeder import simulate_feeder
from tcr.simulation.scenario import Scenario
from tcr.simulation.score import score_hours
from tests.discovery.histories import ENDS, SIGMA_MW, History, bad_meters, dense_flows, found, mesh

FAULTS = {"l1": 1.5, "l14": 0.65}


def test_unknown_heavy_tailed_noise_with_gaps_and_dropouts():
    history = History(FAULTS, count=300)
    shape, sigma = history.flow_mw.shape, np.linspace(0.2, 2, len(ENDS))
    history.flow_mw = history.true_mw + sigma * history.random.standard_t(3, shape)
    history.flow_mw[history.random.random(shape) < 0.1] = np.nan
    history.flow_mw[history.random.random(shape) < 0.01] = 0
    calibration = tcr.calibrate(history.study(stated=False))
    assert found(calibration) == pytest.approx(FAULTS, rel=0.03)
    assert not calibration.warnings
    learned = calibration.meters.query("kind == 'flow_mw'")["sigma"].to_numpy() / sigma
    assert ((learned > 1) & (learned < np.sqrt(3))).all()


def test_a_stated_noise_that_is_too_low_is_not_believed():
    history = History(FAULTS)
    history.sigma = SIGMA_MW / 10
    calibration = tcr.calibrate(history.study())
    assert set(found(calibration)) == set(FAULTS)
    assert calibration.meters.query("kind == 'flow_mw'")["sigma"].median() == pytest.approx(SIGMA_MW, rel=0.1)


SPOILED = {
    "reversed": lambda value: -value,
    "dead": lambda value: 0 * value,
    "stuck": lambda value: np.r_[value[:80], np.full(len(value) - 80, value[80])],
    "dropouts": lambda value: value * (np.arange(len(value)) % 5 > 0),
    "inconsistent": lambda value: 0.7 * value,
}


@pytest.mark.parametrize("line", [1, 9], ids=["on a wrong line", "on a sound line"])
@pytest.mark.parametrize("verdict", SPOILED)
def test_a_bad_flow_meter(verdict, line):
    history = History(FAULTS)
    history.flow_mw[:, line] = SPOILED[verdict](history.flow_mw[:, line])
    calibration = tcr.calibrate(history.study(stated=False))
    assert bad_meters(calibration) == {("flow_mw", f"l{line}", verdict)}
    assert found(calibration) == pytest.approx(FAULTS, rel=0.03)
    assert [warning.split(":")[0] for warning in calibration.warnings] == [f"Bad flow_mw meters at l{line}"]


@pytest.mark.parametrize("bus", [3, 6], ids=["unit", "load"])
def test_a_reversed_injection_meter(bus):
    history = History(FAULTS)
    history.mw[:, bus] *= -1
    calibration = tcr.calibrate(history.study())
    assert bad_meters(calibration) == {("injection_mw", f"b{bus}", "reversed")}
    assert calibration.findings.equals(tcr.calibrate(History(FAULTS).study()).findings)


def test_a_reversed_flow_meter_on_a_spur_is_not_blamed_on_the_bus_at_its_end():
    history = History(FAULTS, network=mesh([*ENDS, (10, 16)]))
    history.flow_mw[:, -1] *= -1
    assert bad_meters(tcr.calibrate(history.study())) == {("flow_mw", "l24", "reversed")}


def test_a_reversed_injection_on_a_feeder_shows_in_the_voltages():
    simulation = simulate_feeder(Scenario(seed=4, test_hours=1))
    readings = simulation.study.measurements
    turned = readings["value"] * np.where(rows_of(readings, "injection_mw", "24"), -1, 1)
    calibration = tcr.calibrate(with_readings(simulation, readings.assign(value=turned)).study)
    assert bad_meters(calibration) == {("injection_mw", "24", "reversed")}
    assert {("resistance", line) for line in found(calibration)} == simulation.truth.faults


def test_resistances_that_hide_behind_unmetered_loads_widen_the_margins():
    simulation = simulate_feeder(Scenario(seed=1004, field=True, test_hours=24))
    simulation = few_meters(simulation, np.random.default_rng(1004))
    calibration = tcr.calibrate(simulation.study)
    setpoints = tcr.repair_dispatch(simulation.study, calibration).setpoints
    assert score_hours(simulation.study, simulation.truth, setpoints)["feasible"].all()


def test_lines_and_buses_with_no_meter():
    history = History(FAULTS)
    history.flow_mw[:, [1, 5, 8, 20]] = np.nan
    history.flow_mw[2:, 9] = np.nan
    history.mw[:, [3, 6]] = np.nan
    calibration = tcr.calibrate(history.study())
    assert found(calibration) == pytest.approx(FAULTS, rel=0.04)
    evidence = calibration.belief().line_evidence
    assert evidence[["l1", "l14", "l2"]].tolist() == ["calibrated", "calibrated", "confirmed"]
    assert "l5" not in evidence
    assert "l9" not in evidence


def test_placeholder_values_among_the_readings_change_nothing():
    history = History(FAULTS)
    history.mw[[10, 90], [3, 6]] = 99_999
    history.flow_mw[::10, 9] = -9999
    calibration = tcr.calibrate(history.study(stated=False))
    assert found(calibration) == pytest.approx(FAULTS, rel=0.02)
    assert bad_meters(calibration) == {("flow_mw", "l9", "dropouts")}


def test_injections_signed_as_loads_are_pointed_out():
    history = History(count=60)
    history.mw *= -1
    assert any("generation minus load" in warning for warning in tcr.calibrate(history.study()).warnings)


def test_noisy_injections_cause_no_findings():
    history = History(FAULTS, count=120)
    history.mw += history.random.standard_normal(history.mw.shape)
    assert found(tcr.calibrate(history.study(stated=False))) == pytest.approx(FAULTS, rel=0.05)


def test_a_computed_zero_is_no_dropout():
    history = History()
    history.mw[:, 5] = 1e-12 * (np.arange(len(history.mw)) % 10)
    history.flow_mw = dense_flows(history.network, history.mw) + history.flow_mw - history.true_mw
    assert not bad_meters(tcr.calibrate(history.study()))
