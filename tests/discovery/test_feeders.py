"""A feeder whose supply voltage moves, or that is read once a second."""

from dataclasses import replace

import pytest

import tcr
from tcr.simulation.feeder import SUPPLY_SPREAD_PU, simulate_feeder
from tcr.simulation.scenario import Scenario
from tcr.simulation.score import score_findings, score_hours

SHORT = Scenario(history_hours=168, test_hours=6)


def test_a_moving_supply_is_taken_from_its_meter_and_widens_no_margin_once_it_is_given():
    simulation = simulate_feeder(SHORT, supply="given")
    study, truth = simulation.study, simulation.truth
    calibration = tcr.calibrate(study)
    assert score_findings(truth, calibration.findings).found == len(truth.faults)
    assert not calibration.warnings
    assert calibration.belief().samples.supply_pu[0].std() == pytest.approx(SUPPLY_SPREAD_PU, rel=0.25)

    hours = score_hours(study, truth, tcr.repair_dispatch(study, calibration).setpoints)
    assert hours["feasible"].all()
    over_oracle = hours["cost"].sum() - score_hours(study, truth, simulation.oracle)["cost"].sum()
    for_the_spread = tcr.repair_dispatch(replace(study, supply=None), calibration).decisions["model_error_cost"].sum()
    assert over_oracle < 0.1 * hours["cost"].sum()
    assert over_oracle < 0.1 * for_the_spread


@pytest.mark.parametrize("seed", range(2))
def test_readings_a_second_apart_are_not_independent_evidence(seed):
    scenario = replace(SHORT, seed=seed, history_hours=360, faults=0)
    calibration = tcr.calibrate(simulate_feeder(scenario, supply="given", every_second=True).study)
    assert not calibration.findings["discovered"].any()
    assert (calibration.meters["verdict"] == "ok").all()
    assert not any("change in the grid" in warning for warning in calibration.warnings)
    assert calibration.risk_floor > 0.3
