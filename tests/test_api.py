from dataclasses import replace

import pandas as pd
import pytest

import tcr
from tcr.simulation.networks import benchmark_network
from tcr.simulation.ratings import simulate_ratings
from tcr.simulation.reactances import simulate_reactances
from tcr.simulation.scenario import Scenario


@pytest.fixture(scope="module")
def calibrated():
    study = simulate_reactances(benchmark_network("case39"), Scenario(test_hours=4)).study
    return study, tcr.calibrate(study)


def test_every_public_name_loads():
    assert all(getattr(tcr, name).__name__ == name for name in tcr.__all__)


def test_a_calibration_serves_other_candidates_and_units(calibrated):
    study, calibration = calibrated
    network = replace(study.network, units=study.network.units.assign(cost_up=7.0))
    other = replace(study, network=network, candidates=study.candidates.assign(p_mw=study.candidates["p_mw"] * 0.99))
    assert calibration.findings["discovered"].any()
    assert tcr.verify(other, calibration, tcr.repair_dispatch(other, calibration)) == []


def test_a_repair_that_was_given_no_calibration_is_verified_with_none(calibrated):
    study = replace(calibrated[0], measurements=None)
    result = tcr.repair_dispatch(study)
    assert tcr.verify(study, None, result) == []
    dearer = result.decisions.assign(cost=result.decisions["cost"] + 1)
    assert tcr.verify(study, None, replace(result, decisions=dearer))


@pytest.mark.parametrize(("column", "value"), [("rating_mw", 1.0), ("x_pu", 1.0), ("in_service", False)])
@pytest.mark.parametrize("discovered", [False, True])
def test_a_calibration_of_another_grid_is_refused(calibrated, column, value, discovered):
    study, calibration = calibrated
    lines = study.network.lines.copy()
    lines.loc[calibration.findings.query("discovered == @discovered")["id"].iloc[0], column] = value
    with pytest.raises(tcr.InputError, match="Calibrate this study"):
        tcr.repair_dispatch(replace(study, network=replace(study.network, lines=lines)), calibration)


def test_the_result_carries_the_warnings_of_the_calibration(calibrated):
    result = tcr.repair_dispatch(replace(calibrated[0], measurements=None, notes=("read", "warning: mind the gap")))
    assert result.warnings[0] == "mind the gap"
    assert "no risk can be stated" in result.warnings[1]
    assert pd.isna(result.decisions["risk"]).all()


def test_a_calibration_that_saw_the_hours_to_repair_is_refused(calibrated):
    study, calibration = calibrated
    earlier = study.candidates.assign(time=study.candidates["time"] - pd.Timedelta(hours=1))
    with pytest.raises(tcr.InputError, match="has seen readings"):
        tcr.repair_dispatch(replace(study, candidates=earlier, loads=None), calibration)


def test_a_rating_calibrated_to_a_constant_is_no_other_grid():
    study = replace(simulate_ratings(Scenario(history_hours=48, test_hours=2, field=True)).study, weather=None)
    calibration = tcr.calibrate(study)
    assert not calibration.network.lines["rating_mw"].equals(study.network.lines["rating_mw"])
    assert tcr.verify(study, calibration, tcr.repair_dispatch(study, calibration)) == []


def test_a_calibration_with_too_few_samples_for_the_risk_is_refused(calibrated):
    study, calibration = calibrated
    careful = replace(study, settings=study.settings.model_copy(update={"risk": 0.002}))
    with pytest.raises(tcr.InputError, match="too few error samples"):
        tcr.repair_dispatch(careful, calibration)
