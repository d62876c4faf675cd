"""Simulated histories of case1354 under field meters of MW, Mvar, current and voltage, with few or many topologies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.model.network import Network
from tcr.model.timeline import Timeline
from tcr.simulation.faults import busiest_in_meshes, mean_loading
from tcr.simulation.grid import Features, operated, simulate_grid
from tcr.simulation.meters import flow_meters, read_meters
from tcr.simulation.networks import benchmark_network
from tcr.simulation.operation import Operation
from tcr.simulation.outages import MOST_BUSY, with_maintenance
from tcr.simulation.scenario import Scenario, Simulation

HOURS = 144
# So many outages of these lengths make about a hundred topologies.
OUTAGES, DURATION_H = 110, (2, 10)


def case1354(seed: int, outages: str = "none") -> Simulation:
    """`outages` is "none", "logged" for many short ones, or "maintenance" for long ones that the log has partly wrong.

    The hours to repair and their oracle are those of the intact grid.
    """
    scenario = Scenario(seed=seed, field=True, history_hours=HOURS, test_hours=12)
    features = Features(currents=True)
    simulation = simulate_grid(benchmark_network("pglib_opf_case1354_pegase"), scenario, features)
    if outages == "none":
        return simulation
    study, truth = simulation.study, simulation.truth
    history = operated(study.network, scenario, features)[0].take(np.s_[:HOURS])
    if outages == "logged":
        log = _short_outages(study.network, history, scenario)
        truth = replace(truth, switching=log)
    else:
        log, truth = with_maintenance(truth, history, history.times[-1], scenario)
        log, happened = (_ending_with(history, table) for table in (log, truth.switching))
        truth = replace(truth, switching=happened)
    measurements = read_meters(history.times, flow_meters(study.network, truth, history, reactive=True), scenario)
    return replace(simulation, study=replace(study, switching=log, measurements=measurements), truth=truth)


def count_topologies(simulation: Simulation) -> int:
    times = pd.DatetimeIndex(simulation.study.measurements["time"].unique()).sort_values()
    return len(Timeline(simulation.truth.switching).variants(simulation.study.network, times, 1.0).networks)


def _short_outages(network: Network, history: Operation, scenario: Scenario) -> pd.DataFrame:
    """Of busy lines in meshes, each once."""
    random = scenario.random("maintenance")
    busy = busiest_in_meshes(network, mean_loading(network, history), MOST_BUSY)
    lines = network.lines.index[random.choice(busy, OUTAGES, replace=False)]
    start = history.times[random.integers(HOURS, size=OUTAGES)]
    end = start + pd.to_timedelta(random.integers(*DURATION_H, size=OUTAGES), unit="h")
    log = pd.DataFrame({"line": lines.to_numpy(object), "start": start, "end": end, "in_service": False})
    return _ending_with(history, log)


def _ending_with(history: Operation, log: pd.DataFrame) -> pd.DataFrame:
    return log.assign(end=log["end"].clip(upper=history.times[-1] + pd.Timedelta(hours=1)))
