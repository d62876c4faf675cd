"""A study whose history comes from the plant, and whose repairs are judged on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.errors import Problem
from tcr.model.belief import Belief
from tcr.model.changes import spans, with_changes
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.model.study import Study
from tcr.simulation import plant as equations
from tcr.simulation.faults import mean_loading, wrong_reactances
from tcr.simulation.grid import Features, congested, operated
from tcr.simulation.hours import CERTIFIED, NoTestHoursError, certify
from tcr.simulation.operation import Operation, priced
from tcr.simulation.real_plant import behaviour as behave
from tcr.simulation.real_plant.behaviour import Behaviour
from tcr.simulation.real_plant.scada import readings
from tcr.simulation.real_plant.solver import PandapowerPlant, Regulators, Solved
from tcr.simulation.scenario import Scenario, Simulation, Truth

HISTORY_HOURS, MOST_TEST_HOURS, SPLIT_HOURS = 168, 48, 72
WRONG_REACTANCES = 2
USUAL_SETPOINT_PU, SETPOINT_SWING_PU = 1.03, 0.01
# The oracle repairs again on what the plant showed of its last try, and aims this share of a rating inside it.
ORACLE_ROUNDS, ORACLE_CLEARANCE = 4, 2e-5


@dataclass(frozen=True, eq=False)
class Tomorrow:
    """The plant in the hours to repair. In each, its regulators start from where the history left them."""

    plant: PandapowerPlant
    v_set_pu: pd.DataFrame
    positions: tuple[Ints, Ints]

    def loading_mw(self, operation: Operation) -> Annotated[Floats, "n_time n_line"]:
        """The current at each line's more loaded end, as MVA at 1 pu. NaN for an hour that diverges."""
        network = self.plant.network
        loading_mw = np.full((len(operation.times), len(network.lines)), np.nan)
        for hour in range(len(operation.times)):
            if solved := _solve(self.plant, operation, hour, self.v_set_pu, self.positions):
                at_from = abs(solved.from_mva) / solved.voltage_pu[network.from_index]
                at_to = abs(solved.to_mva) / solved.voltage_pu[network.to_index]
                loading_mw[hour] = np.maximum(at_from, at_to)
        return loading_mw

    def excess_mw(self, operation: Operation) -> Annotated[Floats, "n_time n_line"]:
        return np.maximum(self.loading_mw(operation) - self.plant.network.lines["rating_mw"].to_numpy(float), 0)


def simulate_plant(network: Network, scenario: Scenario, behaviour: Behaviour, credit: str = "") -> Simulation:
    """A week of readings, then up to two days to repair, on a network of one island with its lines in service."""
    scenario = replace(scenario, history_hours=HISTORY_HOURS, test_hours=min(scenario.test_hours, MOST_TEST_HOURS))
    model = _plain(network, scenario)
    operation, shared_out = operated(model, scenario, Features())
    model, notes = congested(model, operation, shared_out)
    operation = operation.take(np.s_[: HISTORY_HOURS + scenario.test_hours])
    past, ahead = operation.take(np.s_[:HISTORY_HOURS]), operation.take(np.s_[HISTORY_HOURS:])
    v_set_pu = _setpoints(model, operation.times, behaviour, scenario)

    faults = WRONG_REACTANCES if scenario.faults is None else scenario.faults
    truth = replace(wrong_reactances(model, past, scenario, faults), physics="ac", limit="current")
    truth = replace(truth, reactive_limits=behaviour.reactive_limits)
    if behaviour.wrong_shift:
        shifted, line = behave.with_wrong_shift(truth.network, mean_loading(model, past), scenario.random("shift"))
        truth = replace(truth, network=shifted, faults=truth.faults | {("shift", line)})
    before = now = _plant(truth.network, past, v_set_pu, behaviour)
    if behaviour.split:
        split, bus = behave.with_split(truth.network, scenario.random("split"))
        truth = replace(truth, network=split, faults=truth.faults | {("split", model.buses.index[bus])})
        now = PandapowerPlant(split, before.taps, before.shunts, reactive_limits=behaviour.reactive_limits)

    times, history = _history(before, now, past, v_set_pu)
    study = Study(
        _with_setpoints(model, v_set_pu) if behaviour.setpoints else model,
        pd.DataFrame(),
        measurements=readings(model, times, history, behaviour, scenario),
        name=f"plant-{scenario.variant}",
        physics="ac",
        settings=Settings(reactive_limits=behaviour.reactive_limits, losses="participation"),
        notes=notes,
    )
    tomorrow = Tomorrow(now, v_set_pu, history[-1].positions)
    ahead, oracle = _oracle(study, truth, tomorrow, ahead)
    study = replace(study, candidates=ahead.candidates(model), loads=ahead.loads(model))
    return Simulation(study, replace(truth, plant=tomorrow.excess_mw), oracle, credit)


def _plain(network: Network, scenario: Scenario) -> Network:
    """With prices and participation, one set-point everywhere, and transformers as pandapower has them."""
    units = priced(network.units, scenario.random("costs"))
    units = units.assign(participation=units["p_max_mw"])
    role = np.full(len(network.buses), "pq", object)
    role[network.unit_index] = "pv"
    role[network.references] = "reference"
    buses = network.buses.assign(role=role, v_set_pu=USUAL_SETPOINT_PU)
    is_transformer = (network.lines["tap"] != 1) | (network.lines["shift_deg"] != 0)
    lines = network.lines.assign(b_pu=network.lines["b_pu"].mask(is_transformer, 0.0), g_pu=0.0)
    lines = lines.assign(g_excess_pu=0.0, b_excess_pu=0.0, from_end_ratio=1.0, to_end_ratio=1.0)
    return replace(network, buses=buses, lines=lines, units=units)


def _setpoints(model: Network, times: pd.DatetimeIndex, behaviour: Behaviour, scenario: Scenario) -> pd.DataFrame:
    """Times by buses. Where they move, each bus has a daily swing of its own phase."""
    phase = scenario.random("setpoints").uniform(0, np.pi / 2, len(model.buses))
    swing = np.sin(2 * np.pi * times.hour.to_numpy()[:, None] / 24 - phase)
    return pd.DataFrame(USUAL_SETPOINT_PU + behaviour.setpoints * SETPOINT_SWING_PU * swing, times, model.buses.index)


def _with_setpoints(network: Network, v_set_pu: pd.DataFrame) -> Network:
    held = v_set_pu.loc[:, v_set_pu.columns.isin(network.units["bus"])].stack()
    start, buses = held.index.get_level_values(0), held.index.get_level_values(1)
    return with_changes(network, spans("buses", "v_set_pu", buses, held, start, start + pd.Timedelta(hours=1)))


def _plant(network: Network, past: Operation, v_set_pu: pd.DataFrame, behaviour: Behaviour) -> PandapowerPlant:
    """Its regulators aim at the voltages that a first day would have had without them."""
    taps = shunts = Regulators.none()
    if behaviour.regulating:
        idle = PandapowerPlant(network, taps, shunts, reactive_limits=behaviour.reactive_limits)
        first_day = _history(idle, idle, past.take(np.s_[:24:4]), v_set_pu)[1]
        usual_pu = np.mean([hour.voltage_pu for hour in first_day], axis=0)
        taps = behave.tap_changers(network, usual_pu)
        shunts = behave.switched_shunts(network, usual_pu, taps)
    return PandapowerPlant(network, taps, shunts, reactive_limits=behaviour.reactive_limits)


def _history(
    before: PandapowerPlant, now: PandapowerPlant, past: Operation, v_set_pu: pd.DataFrame
) -> tuple[pd.DatetimeIndex, list[Solved]]:
    """The hours that converge. The plant is `now` in the last three days. Regulators go on from hour to hour."""
    positions: tuple[Ints, Ints] = np.zeros(len(now.taps.bus), int), np.zeros(len(now.shunts.bus), int)
    history = {}
    for hour, time in enumerate(past.times):
        plant = now if hour >= len(past.times) - SPLIT_HOURS else before
        if solved := _solve(plant, past, hour, v_set_pu, positions):
            history[time], positions = solved, solved.positions
    if not history:
        raise NoTestHoursError(Problem("plant", "", "its power flow never converges", "Try another seed or network."))
    return pd.DatetimeIndex(list(history)), list(history.values())


def _solve(
    plant: PandapowerPlant, operation: Operation, hour: int, v_set_pu: pd.DataFrame, positions: tuple[Ints, Ints]
) -> Solved | None:
    operation = _on(plant.network, operation.take(np.s_[hour : hour + 1]))
    load_mva = operation.load_mw[0] + 1j * operation.load_mvar[0]
    return plant.solve(operation.p_mw[0], load_mva, v_set_pu.loc[operation.times[0]].to_numpy(), positions)


def _on(network: Network, operation: Operation) -> Operation:
    """A split adds a last bus, which has no load."""
    padding = (0, 0), (0, len(network.buses) - operation.load_mw.shape[1])
    return replace(
        operation, load_mw=np.pad(operation.load_mw, padding), load_mvar=np.pad(operation.load_mvar, padding)
    )


def _oracle(study: Study, truth: Truth, tomorrow: Tomorrow, ahead: Operation) -> tuple[Operation, pd.DataFrame]:
    """The hours that can be made safe on the plant, and the last setpoints that were.

    It repairs on the true parameters, and then takes off each rating what the plant carried beyond the equations.
    """
    network = replace(truth.network, changes=study.network.changes)
    study, truth = replace(study, network=network), replace(truth, network=network)
    candidate = _on(network, ahead)
    rating_mw = network.lines["rating_mw"].to_numpy(float)
    unmodelled_mw = np.zeros((len(ahead.times), len(rating_mw)))
    safe_mw = np.full(ahead.p_mw.shape, np.nan)
    hours: Ints = np.arange(len(ahead.times))
    for _ in range(ORACLE_ROUNDS):
        tried = candidate.take(hours)
        aim_mw = rating_mw * (1 - ORACLE_CLEARANCE) - unmodelled_mw[hours]
        belief = Belief.trusting(network, pd.DataFrame(aim_mw, tried.times, network.lines.index))
        certificates = certify(study, belief, tried)
        repaired = tried.with_setpoints(network, certificates.setpoints)
        loading_mw = tomorrow.loading_mw(repaired)
        is_repaired = certificates.decisions["status"].isin(CERTIFIED).to_numpy()
        is_safe = (loading_mw <= rating_mw).all(axis=1) & is_repaired
        safe_mw[hours[is_safe]] = repaired.p_mw[is_safe]

        modelled_mw = equations.intact_loading_mw(truth, repaired)
        missed_mw = np.nan_to_num(loading_mw - modelled_mw)
        is_settled = (abs(missed_mw - unmodelled_mw[hours]) <= ORACLE_CLEARANCE * rating_mw).all(axis=1)
        unmodelled_mw[hours] = missed_mw
        hours = hours[is_repaired & ~(is_safe & is_settled)]
        if not len(hours):
            break

    kept = np.flatnonzero(np.isfinite(safe_mw).all(axis=1))
    if not len(kept):
        raise NoTestHoursError(Problem(study.name, "", "no hour can be made safe", "Try another seed or network."))
    return ahead.take(kept), replace(ahead, p_mw=safe_mw).take(kept).candidates(network)
