from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tests.discovery.histories import ENDS, History, bad_meters, dense_flows, found, injections, mesh

FAULTS = {"l1": 1.5, "l14": 0.65}


def seen(calibration):
    return dict(calibration.belief().seen[["line", "in_service"]].to_numpy())


def notes(calibration):
    return calibration.findings.set_index("id")["note"]


@pytest.mark.parametrize("seed", range(3))
def test_findings_name_the_lines_and_not_their_neighbours(seed):
    random = np.random.default_rng(seed)
    faults = {f"l{line}": random.choice([0.6, 1.3, 1.7]) for line in random.choice(len(ENDS), 3, replace=False)}
    calibration = tcr.calibrate(History(faults, seed=seed).study())
    assert found(calibration) == pytest.approx(faults, rel=0.03)
    assert not calibration.warnings


def test_noiseless_meters_give_the_exact_values():
    assert found(tcr.calibrate(History(FAULTS, sigma=0.0).study(stated=False))) == pytest.approx(FAULTS, rel=1e-4)


def test_an_error_below_the_smallest_effect_is_no_finding():
    history = History({"l1": 1.04}, sigma=0.1)
    assert not found(tcr.calibrate(history.study()))
    assert found(tcr.calibrate(history.study(min_effect=0.02))) == pytest.approx({"l1": 1.04}, rel=0.005)


def test_small_errors_on_every_line_do_not_add_up_to_findings():
    false_findings = 0
    for seed in range(3):
        rough = {f"l{line}": ratio for line, ratio in enumerate(np.random.default_rng(seed).uniform(0.96, 1.04, 24))}
        findings = found(tcr.calibrate(History(rough | FAULTS, seed=seed, sigma=2.0).study()))
        assert set(findings) >= set(FAULTS)
        false_findings += len(findings) - len(FAULTS)
    assert false_findings <= 1


@pytest.mark.parametrize("reads_exactly_zero", [False, True])
def test_an_open_line_is_reported_as_open_and_taken_out(reads_exactly_zero):
    history = History({"l7": np.inf, "l1": 1.5})
    if reads_exactly_zero:
        history.flow_mw[:, 7] = 0
    calibration = tcr.calibrate(history.study())
    assert set(found(calibration)) == {"l1", "l7"}
    assert calibration.findings.query("kind == 'status'")["note"].item().startswith("open")
    assert seen(calibration) == {"l7": False}
    assert not bad_meters(calibration)


def test_lines_in_series_are_said_to_be_alike_and_the_flows_are_still_right():
    network = mesh([*ENDS, (0, 16), (16, 10)], unloaded=[16])
    calibration = tcr.calibrate(History({"l24": 1.6}, network=network).study())
    assert not found(calibration)
    assert notes(calibration)[["l24", "l25"]].tolist() == [f"cannot be told apart from line l{n}" for n in (25, 24)]
    assert any("among lines l24, l25" in warning for warning in calibration.warnings)
    rows = calibration.findings.set_index("id").loc[["l24", "l25"]]
    assert (rows["estimate"] - rows["nominal"]).tolist() == pytest.approx([0.6 * rows["nominal"]["l24"]] * 2, rel=0.05)
    mw = injections(network, 5, np.random.default_rng(9))
    assert dense_flows(calibration.belief().network, mw) == pytest.approx(
        dense_flows(network, mw, {"l24": 1.6}), abs=0.2
    )


@pytest.mark.parametrize(("ratio", "age"), [(1.7, 20), (1.3, 70), (1.7, 160)])
def test_a_line_that_changed_is_fitted_to_the_readings_since(ratio, age):
    history = History()
    history.flow_mw[-age:] += (dense_flows(history.network, history.mw, {"l1": ratio}) - history.true_mw)[-age:]
    calibration = tcr.calibrate(history.study(stated=False))
    assert list(found(calibration)) == ["l1"]
    assert found(calibration)["l1"] == pytest.approx(ratio, rel=0.04)
    if age <= 100:
        stamps = [f"change in the grid at {time:%Y-%m-%d %H}" for time in history.times[-age - 3 : -age + 4]]
        assert any(stamp in calibration.warnings[0] for stamp in stamps)


def test_no_reading_from_the_repaired_hours_or_before_the_window_is_used():
    study = History(FAULTS, count=120).study(history_days=5)
    start, readings = study.candidates["time"].min(), study.measurements
    wild = readings.assign(value=readings["value"] * 3 + 1)
    span = pd.Timedelta(days=5)
    padded = pd.concat([wild.assign(time=wild["time"] - span), readings, wild.assign(time=wild["time"] + span)])
    ours, plain = tcr.calibrate(replace(study, measurements=padded)), tcr.calibrate(study)
    pd.testing.assert_frame_equal(ours.findings, plain.findings, check_exact=True)
    assert (ours.belief().samples.parameters["x_pu"] == plain.belief().samples.parameters["x_pu"]).all()
    assert ours.last_reading == start - pd.Timedelta(hours=1)


def test_the_order_of_the_readings_changes_nothing():
    study = History(FAULTS).study()
    shuffled = replace(study, measurements=study.measurements.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(tcr.calibrate(shuffled).findings, tcr.calibrate(study).findings, check_exact=True)
