"""The simulators of a working grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tcr.io.study.load import load_study
from tcr.model.belief import Belief
from tcr.model.timeline import Timeline
from tcr.simulation.evaluation.tasks import KINDS
from tcr.simulation.folder import write_simulation
from tcr.simulation.hours import certify
from tcr.simulation.operation import Operation, wide
from tcr.simulation.scenario import Scenario
from tcr.simulation.score import score_hours

TASKS = [
    "switching-current",
    "shifters",
    "curative",
    "contingencies",
    "schedules",
    "interfaces",
    "supply",
    "seconds",
    "market",
]


@cache
def simulated(task, field=False):
    scenario = Scenario(seed=1, field=field, history_hours=240 if "switching" in task else 48, test_hours=8)
    return KINDS[task].simulate(KINDS[task].quick, scenario, None)


def naive(study):
    return certify(study, Belief.trusting(study.network), Operation.of(study))


@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_what_the_oracle_certifies_is_truly_safe(task, field):
    simulation = simulated(task, field)
    hours = score_hours(simulation.study, simulation.truth, simulation.oracle, simulation.oracle_actions)
    assert hours["feasible"].tolist() == [True] * 8


@pytest.mark.parametrize("task", TASKS)
def test_a_written_study_reads_back_with_the_same_repair(task, tmp_path):
    study = simulated(task).study
    read = load_study(write_simulation(simulated(task), tmp_path))
    assert len(read.measurements) == len(study.measurements)
    assert naive(read).decisions["cost"].sum() == pytest.approx(naive(study).decisions["cost"].sum(), rel=1e-4)


@pytest.mark.parametrize("task", TASKS[:3])
def test_scores_agree_with_the_independent_judge(task, tmp_path, judge):
    study = load_study(write_simulation(simulated(task), tmp_path / "study"))
    ours, written = naive(simulated(task).study), naive(study)
    judged = judge(tmp_path / "study", written.setpoints, written.actions)
    hours = score_hours(simulated(task).study, simulated(task).truth, ours.setpoints, ours.actions)
    oracle_cost = pd.read_csv(tmp_path / "study/truth/oracle.csv")["cost"].sum()
    assert judged["feasible_pct"] == pytest.approx(100 * hours["feasible"].mean(), abs=0.06)
    assert judged["cost_over_oracle_pct"] == pytest.approx(100 * (hours["cost"].sum() / oracle_cost - 1), abs=0.02)
    assert judged["p95_violation"] == pytest.approx(hours["violation"].quantile(0.95), abs=0.01)


def test_the_log_is_wrong_for_the_status_faults_alone_and_only_in_the_past():
    simulation = simulated("switching-current")
    study, truth = simulation.study, simulation.truth
    times = pd.date_range(study.measurements["time"].min(), study.candidates["time"].max(), freq="h")
    passages = (Timeline(log).variants(study.network, times, 1.0) for log in (study.switching, truth.switching))
    logged, true = (np.array([passed.networks[number].live for number in passed.first]) for passed in passages)
    assert (logged & ~true).any()
    assert (true & ~logged).any()
    assert times[(logged != true).any(axis=1)].max() < study.candidates["time"].min()
    wrong = study.network.lines.index[(logged != true).any(axis=0)]
    assert set(wrong) == {line for kind, line in truth.faults if kind == "status"}


@pytest.mark.parametrize(("task", "change"), [("shifters", 0.2), ("shifters", 30.0), ("curative", 0.5)])
def test_an_action_off_its_taps_out_of_range_or_unbalanced_is_never_feasible(task, change):
    simulation = simulated(task)
    study, first = simulation.study, simulation.oracle.iloc[0]
    action = {"contingency": None, "kind": "shift_deg", "id": None, "value": change}
    if task == "shifters":
        action["id"] = study.shifters["line"][0]
    else:
        action = {
            "contingency": study.contingencies[0],
            "kind": "p_mw",
            "id": first["unit"],
            "value": first["p_mw"] - change,
        }
    unlimited = replace(
        simulation.truth, network=replace(study.network, lines=study.network.lines.assign(rating_mw=np.inf))
    )
    hours = score_hours(study, unlimited, simulation.oracle, pd.DataFrame([action | {"time": first["time"]}]))
    assert hours["feasible"].tolist() == [False] + [True] * 7


def test_readings_a_second_apart_share_their_errors():
    simulation = simulated("seconds")
    readings, supply = simulation.study.measurements.query("kind == 'voltage_pu'"), simulation.truth.supply
    times, reference = pd.DatetimeIndex(readings["time"].unique()), pd.Index(supply["bus"].unique())
    error_pu = wide(readings, "id", "value", times, reference) - wide(supply, "bus", "voltage_pu", times, reference)
    assert (np.diff(times) == pd.Timedelta(seconds=1)).all()
    assert np.diff(error_pu[:, 0]).std() < 0.2 * readings["sigma"].mean()
