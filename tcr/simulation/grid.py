"""Redispatch on a transmission grid with a few wrong parameters, and whatever else a working grid has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.model.study import Study
from tcr.physics.bridges import bridges
from tcr.physics.dc import DcFlow
from tcr.simulation import outages
from tcr.simulation.faults import busiest_in_meshes, mean_loading, with_wrong_taps, wrong_reactances
from tcr.simulation.hours import stressed, with_test_hours
from tcr.simulation.meters import flow_meters, read_meters
from tcr.simulation.operation import Operation, daily_loads, merit_order, priced
from tcr.simulation.plant import breaks_a_limit
from tcr.simulation.scenario import Scenario, Simulation, Truth
from tcr.simulation.schedules import with_schedules

FAULT_SHARE, MOST_FAULTS = 0.04, 20
REACTANCES_A_TAP = 3
# Hours simulated for each one tested, as many are not stressed or cannot be repaired.
POOL_FACTOR = 10
SHIFTERS, SHIFTER_RANGE_DEG, SHIFTER_STEP_DEG, SHIFTER_COST = 3, 10.0, 0.5, 1.0
SWITCHES, SWITCH_COST = 12, 20.0
# Rates B and C over rate A, and the share of its size that a unit can move within minutes.
EMERGENCY_RATIO, SHORT_TERM_RATIO, CURATIVE_SHARE = 1.2, 1.45, 0.1
INTERFACE_QUANTILE = 0.6


@dataclass(frozen=True)
class Features:
    """What a simulated grid has besides wrong reactances.

    Attributes:
        open_line: one more line is open throughout, unknown to the model.
        switching: lines go out for maintenance. The log misses some past outages, and lists one that never took place.
        currents: ratings limit currents, some taps are wrong, and there are meters of Mvar, current and voltage.
        shifters: three phase shifters may be turned, one of them in steps.
        curative: three outages of a line, which units may answer.
        contingencies: named outages: of a line, of two together, of a unit, and one that cuts off part of the grid.
        schedules: a phase shifter moves every few hours, and a line is derated each afternoon, both as the study says.
        interfaces: an interface and a flowgate limit the busiest lines, and the busiest of all is unmonitored.
        switches: twelve busy lines may be opened.
        merit_order: the units run in pure merit order, so that most rest at a bound and a few jump between them.
    """

    open_line: bool = False
    switching: bool = False
    currents: bool = False
    shifters: bool = False
    curative: bool = False
    contingencies: bool = False
    merit_order: bool = False
    schedules: bool = False
    interfaces: bool = False
    switches: bool = False


def simulate_grid(
    network: Network, scenario: Scenario, features: Features, *, credit: str = "the given network", name: str = "grid"
) -> Simulation:
    """A study on any network of one island.

    A network that its own ratings leave uncongested has a few of them lowered; the study's notes name them.
    """
    network = replace(network, units=priced(network.units, scenario.random("costs")))
    operation, shared_out = operated(network, scenario, features)
    network, notes = congested(network, operation, shared_out)
    if features.schedules:
        network = with_schedules(network, operation, scenario)
    history, future = (operation.take(np.s_[: scenario.history_hours]), operation.take(np.s_[scenario.history_hours :]))

    study = Study(network, pd.DataFrame(), name=f"{name}-{scenario.variant}", notes=notes)
    study = _with_remedies(study, history, scenario, features)
    truth = _truth(study, history, scenario, features)
    if features.switching:
        log, truth = outages.with_maintenance(truth, history, future.times[-1], scenario)
        study = replace(study, switching=log)

    meters = flow_meters(study.network, truth, history, reactive=features.currents)
    study = replace(
        study,
        measurements=read_meters(history.times, meters, scenario),
        physics=truth.physics,
        settings=Settings(limit=truth.limit, losses="participation" if truth.physics == "ac" else "either"),
    )
    return with_test_hours(study, truth, stressed(study, truth, future), scenario.test_hours, credit)


def _truth(study: Study, history: Operation, scenario: Scenario, features: Features) -> Truth:
    usual = int(np.clip(round(FAULT_SHARE * len(study.network.lines)), 2, MOST_FAULTS))
    count = usual if scenario.faults is None else scenario.faults
    truth = wrong_reactances(study.network, history, scenario, count, open_line=features.open_line)
    if features.currents:
        truth = with_wrong_taps(truth, history, scenario, int(np.ceil(count / REACTANCES_A_TAP)))
        truth = replace(truth, physics="ac", limit="current")
    return replace(truth, contingencies=study.contingencies, interfaces=study.interfaces, unmonitored=study.unmonitored)


def _with_remedies(study: Study, history: Operation, scenario: Scenario, features: Features) -> Study:
    """The study with its shifters and switches, and with the outages that it must survive."""
    network = study.network
    if features.shifters:
        lines = network.lines.iloc[busiest_in_meshes(network, mean_loading(network, history), SHIFTERS)]
        shifters = pd.DataFrame({"line": lines.index.to_numpy(object)}).assign(
            min_deg=lines["shift_deg"].to_numpy() - SHIFTER_RANGE_DEG,
            max_deg=lines["shift_deg"].to_numpy() + SHIFTER_RANGE_DEG,
            cost=SHIFTER_COST,
            step_deg=np.where(np.arange(len(lines)) == 0, SHIFTER_STEP_DEG, np.nan),
        )
        study = replace(study, shifters=shifters)
    if features.switches:
        loading = np.where(network.live & ~bridges(network), mean_loading(network, history), -1.0)
        busiest = np.argsort(-loading, kind="stable")[: min(SWITCHES, np.count_nonzero(loading >= 0))]
        switches = pd.DataFrame({"line": network.lines.index[np.sort(busiest)].to_numpy(object), "cost": SWITCH_COST})
        study = replace(study, switches=switches)  # type: ignore[call-arg]
    if features.curative or features.contingencies or features.interfaces:
        size_mw = network.units["p_max_mw"]
        network = replace(
            network,
            lines=network.lines.assign(emergency_ratio=EMERGENCY_RATIO, short_term_ratio=SHORT_TERM_RATIO),
            units=network.units.assign(participation=size_mw, curative_mw=CURATIVE_SHARE * size_mw * features.curative),
        )
        listed = outages.contingencies(network, history, scenario, named=features.contingencies)
        study = replace(study, network=network, contingencies=listed)
    return _with_interfaces(study, history) if features.interfaces else study


def _with_interfaces(study: Study, history: Operation) -> Study:
    """Each sums three busy lines in their usual directions. Its limit is what the model kept in most past hours."""
    network, outage = study.network, str(study.contingencies[0])
    busiest = busiest_in_meshes(network, mean_loading(network, history), 6)
    tables = []
    for name, lines, after in (("interface", busiest[::2], None), ("flowgate", busiest[1::2], outage)):
        grid = network.switched(network.live & (network.lines.index != after))
        flow_mw = DcFlow(grid).flows(history.injections(network)[0])[:, lines]
        weight = np.where(flow_mw.mean(axis=0) < 0, -1.0, 1.0)
        limits = {"max_mw": np.quantile(flow_mw @ weight, INTERFACE_QUANTILE).round(), "min_mw": -np.inf}
        columns = {"interface": name, "line": network.lines.index[lines], "weight": weight, "contingency": after}
        tables.append(pd.DataFrame(columns | limits))
    unmonitored = pd.DataFrame({"line": network.lines.index[busiest[:1]], "contingency": None})
    interfaces = pd.concat(tables, ignore_index=True)
    return replace(study, interfaces=interfaces, unmonitored=unmonitored)  # type: ignore[call-arg]


def busiest_switches(network: Network, operation: Operation) -> pd.DataFrame:
    """A table of switches: the most loaded lines that lie on a loop."""
    on_loop = np.flatnonzero(network.live & ~bridges(network))
    busiest = on_loop[np.argsort(-mean_loading(network, operation)[on_loop], kind="stable")[:SWITCHES]]
    return pd.DataFrame({"line": network.lines.index[np.sort(busiest)].to_numpy(object), "cost": SWITCH_COST})


def operated(network: Network, scenario: Scenario, features: Features) -> tuple[Operation, Operation]:
    """A dispatch, by default halfway between a merit order of shifting bids and an even share, and that even share."""
    random, hours = scenario.random("operation"), scenario.history_hours + POOL_FACTOR * scenario.test_hours
    times, load_mw, load_mvar = daily_loads(network, hours, random, low=0.7, high=1.0)
    p_min_mw, p_max_mw, cost = (network.units[name].to_numpy(float) for name in ("p_min_mw", "p_max_mw", "cost_up"))
    demand_mw, room_mw = load_mw.sum(axis=1), p_max_mw - p_min_mw
    even_mw = p_min_mw + np.outer((demand_mw - p_min_mw.sum()) / room_mw.sum(), room_mw)
    available_mw = np.broadcast_to(p_max_mw, even_mw.shape)
    market_mw = merit_order(cost * random.lognormal(0, 0.2, even_mw.shape), p_min_mw, available_mw, demand_mw)
    even = Operation(times, even_mw, np.zeros_like(even_mw), available_mw, load_mw, load_mvar)
    p_mw = market_mw if features.merit_order else (even_mw + market_mw) / 2
    return replace(even, p_mw=p_mw), even


def congested(network: Network, operation: Operation, even: Operation) -> tuple[Network, tuple[str, ...]]:
    """If few hours overload anything, derate the lines that the market loads most beyond an even share."""
    if breaks_a_limit(Truth(network), "dc", operation).mean() >= 0.3:
        return network, ()
    flow = DcFlow(network)
    market_mw, even_mw = (np.median(abs(flow.flows(run.injections(network)[0])), axis=0) for run in (operation, even))
    lowered = np.argsort(even_mw - market_mw, kind="stable")[:3]
    rating_mw = network.lines["rating_mw"].to_numpy(float).copy()
    rating_mw[lowered] = np.minimum(rating_mw[lowered], market_mw[lowered].round(1))
    note = f"The ratings of lines {', '.join(network.lines.index[lowered])} were lowered to cause congestion."
    return replace(network, lines=network.lines.assign(rating_mw=rating_mw)), (note,)
