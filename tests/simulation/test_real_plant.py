"""The plant that pandapower runs. Where it adds nothing to tcr's equations, the two must agree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.physics.ac import AcFlow
from tcr.simulation.evaluation.plan import Run, Trial
from tcr.simulation.evaluation.tables import summarise
from tcr.simulation.evaluation.trial import run_trial
from tcr.simulation.networks import benchmark_network
from tcr.simulation.real_plant import behaviour, study
from tcr.simulation.real_plant.behaviour import Behaviour
from tcr.simulation.real_plant.scada import readings
from tcr.simulation.real_plant.solver import PandapowerPlant, Regulators
from tcr.simulation.scenario import Scenario

NONE = Regulators.none()
AT_REST = np.zeros(0, int), np.zeros(0, int)


@pytest.fixture(scope="module")
def network():
    network = study._plain(benchmark_network("case39"), Scenario())
    shift_deg = 2.0 * (np.arange(len(network.lines)) == np.argmax(network.lines["tap"] != 1))
    return replace(network, lines=network.lines.assign(shift_deg=shift_deg))


def solve(plant, share=0.8, positions=AT_REST):
    buses, p_max_mw = plant.network.buses, plant.network.units["p_max_mw"].to_numpy()
    load_mva = share * (buses["load_mw"] + 1j * buses["load_mvar"]).to_numpy()
    p_mw = p_max_mw * load_mva.real.sum() / p_max_mw.sum()
    return plant.solve(p_mw, load_mva, buses["v_set_pu"].to_numpy(), positions), p_mw, load_mva


def test_with_no_behaviour_of_its_own_it_is_tcrs_ac_flow(network):
    solved, p_mw, load_mva = solve(PandapowerPlant(network, NONE, NONE, reactive_limits=False))
    injection_mw = np.bincount(network.unit_index, p_mw, len(load_mva)) - load_mva.real
    ours = AcFlow(network, distributed_slack=True).solve(injection_mw[None], -load_mva.imag[None])
    np.testing.assert_allclose(solved.from_mva, ours.from_mva[0], atol=1e-3)
    np.testing.assert_allclose(solved.injection_mva, ours.injection_mva[0], atol=1e-3)


def test_regulators_bring_their_voltages_back_into_band(network):
    usual_pu = solve(PandapowerPlant(network, NONE, NONE, reactive_limits=False))[0].voltage_pu
    taps = behaviour.tap_changers(network, usual_pu)
    shunts = behaviour.switched_shunts(network, usual_pu, taps)
    at_rest = np.zeros(len(taps.bus), int), np.zeros(len(shunts.bus), int)
    idle = solve(PandapowerPlant(network, NONE, NONE, reactive_limits=False), 1.0)[0]
    held = solve(PandapowerPlant(network, taps, shunts, reactive_limits=False), 1.0, at_rest)[0]
    assert abs(idle.voltage_pu - usual_pu)[shunts.bus].max() > shunts.half_band_pu
    for kind in (taps, shunts):
        assert abs(held.voltage_pu - usual_pu)[kind.bus].max() <= kind.half_band_pu


def test_meters_have_their_gains_and_hold_their_values(network):
    solved = solve(PandapowerPlant(network, NONE, NONE, reactive_limits=False))[0]
    times = pd.date_range("2026-06-01", periods=400, freq="h", tz="UTC")

    def flows(**own):
        table = readings(network, times, [solved] * len(times), Behaviour(**own), Scenario())
        return table[table["kind"] == "flow_mw"].pivot(index="time", columns="id", values="value")[network.lines.index]

    is_large = abs(solved.from_mva.real) > 100
    gain = abs(flows(gain=True).mean().to_numpy() / solved.from_mva.real - 1)[is_large]
    assert 0.002 < gain.min() < gain.max() < 0.021
    assert (flows().diff() == 0).mean().mean() == 0
    assert (flows(deadband=True).diff() == 0).mean().mean() > 0.8


def test_the_evaluation_judges_on_the_plant_and_counts_the_unsafe_days(monkeypatch):
    monkeypatch.setattr(study, "HISTORY_HOURS", 12)
    runs = (Run("methods", "naive"), Run("methods", "oracle"))
    scores = run_trial(Trial("plant-gain", "case39", Scenario(seed=1, test_hours=6), runs=runs))
    methods = summarise([scores])["methods"].set_index("method")
    assert methods.loc["oracle", ["feasible_pct", "unsafe_days_pct"]].tolist() == [100, 0]
    assert 0 < methods.loc["naive", "unsafe_certified_pct"] <= methods.loc["naive", "unsafe_days_pct"] == 100
