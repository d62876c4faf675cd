"""How the true grid answers a dispatch.

Every hour and every outage is a power flow of its own. Nothing here comes from the repair's limits or sensitivities,
so that a fault in those cannot hide itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Complexes, Floats
from tcr.model.case import Case
from tcr.model.changes import over_time
from tcr.model.contingency import Contingency, resolve
from tcr.model.network import Network
from tcr.model.settings import Model
from tcr.model.switches import with_switching
from tcr.model.timeline import Timeline
from tcr.physics.ac import AcFlow
from tcr.physics.dc import DcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.quantities import limits_current
from tcr.physics.slack import Headroom, Slack
from tcr.simulation.operation import Operation, wide
from tcr.simulation.scenario import Truth

TOLERANCE = {"dc": 1e-3, "lindistflow": 1e-6}  # MW of flow, pu of voltage


@dataclass(frozen=True, eq=False)
class Response:
    """Hours by lines or buses. Powers are P + jQ, into a line at each end. An hour whose AC flow diverges is NaN."""

    from_mva: Complexes
    to_mva: Complexes
    voltage_pu: Floats
    injection_mva: Complexes

    @property
    def flow_mw(self) -> Floats:
        return self.from_mva.real

    @property
    def injection_mw(self) -> Floats:
        return self.injection_mva.real

    @property
    def injection_mvar(self) -> Floats:
        return self.injection_mva.imag


def respond(truth: Truth, model: Model, operation: Operation) -> Response:
    """The intact grid, each hour on its own topology."""
    parts = [
        (hours, _flow(truth, model, network, operation.take(hours))) for network, hours in _topologies(truth, operation)
    ]
    if len(parts) == 1:
        return parts[0][1]
    order = np.argsort(np.concatenate([np.flatnonzero(hours) for hours, _ in parts]))
    arrays = zip(*(vars(response).values() for _, response in parts), strict=True)
    return Response(*(np.concatenate(each)[order] for each in arrays))


def excess(truth: Truth, model: Model, operation: Operation) -> Floats:
    """How far each true limit is broken: hours by lines in MW, or on a feeder hours by buses in pu. NaN if unsolved.

    A line counts with its worst state: intact, or after any of the truth's contingencies. Each interface has a
    column after the lines'.
    """
    if truth.plant is not None:
        return truth.plant(operation)
    if model == "lindistflow":
        voltage_pu = respond(truth, model, operation).voltage_pu
        low_pu, high_pu = (truth.network.buses[column].to_numpy(float) for column in ("v_min_pu", "v_max_pu"))
        return np.maximum(np.maximum(voltage_pu - high_pu, low_pu - voltage_pu), 0)

    operation = _in_real_time(truth, operation)
    rating_mw = truth.belief().ratings(operation.times, 1.0).rating_mw
    scheduled_mw = over_time(truth.network, "lines", "rating_mw", operation.times)
    rating_mw = np.where(scheduled_mw == truth.network.lines["rating_mw"].to_numpy(), rating_mw, scheduled_mw)
    worst_mw = np.zeros(rating_mw.shape)
    interfaces = [] if truth.interfaces is None else [rows for _, rows in truth.interfaces.groupby("interface")]
    interface_mw = np.zeros((len(operation.times), len(interfaces)))
    for network, hours in _topologies(truth, operation):
        for outage, state, run, ratio in _states(truth, network, operation.take(hours)):
            response = _flow(truth, model, state, run, intact=outage is None)
            over_mw = _loading(truth, response) - ratio * rating_mw[hours]
            over_mw[:, _is_unmonitored(truth, outage)] = 0.0
            worst_mw[hours] = np.maximum(worst_mw[hours], over_mw)
            for column, rows in enumerate(interfaces):
                if _holds_after(rows, outage).any():
                    beyond_mw = _interface_excess(rows, response.flow_mw, network)
                    interface_mw[hours, column] = np.maximum(interface_mw[hours, column], beyond_mw)
    return np.hstack([worst_mw, interface_mw])


def _holds_after(rows: pd.DataFrame, outage: str | None) -> pd.Series:
    return rows["contingency"].isna() if outage is None else rows["contingency"] == outage


def _is_unmonitored(truth: Truth, outage: str | None) -> Bools:
    lines, rows = truth.network.lines.index, truth.unmonitored
    return lines.isin([] if rows is None else rows["line"][_holds_after(rows, None) | _holds_after(rows, outage)])


def _interface_excess(rows: pd.DataFrame, flow_mw: Floats, network: Network) -> Floats:
    sum_mw = flow_mw[:, network.lines.index.get_indexer(rows["line"])] @ rows["weight"].to_numpy()
    return np.maximum(sum_mw - rows["max_mw"].iloc[0], rows["min_mw"].iloc[0] - sum_mw)


def intact_loading_mw(truth: Truth, operation: Operation) -> Floats:
    """Hours by lines of what a rating bounds on a meshed grid."""
    return _loading(truth, respond(truth, "dc", operation))


def breaks_a_limit(truth: Truth, model: Model, operation: Operation) -> Bools:
    """For each hour. One whose flow cannot be solved counts as broken."""
    return np.asarray(~(excess(truth, model, operation) <= TOLERANCE[model]).all(axis=1))


def _topologies(truth: Truth, operation: Operation) -> Iterator[tuple[Network, Bools]]:
    """Each grid with its hours. A unit with nothing available is off, and takes no share of an imbalance."""
    network = truth.network
    is_off = (operation.p_max_mw == 0) & (network.units["participation"] > 0).to_numpy()
    log = with_switching(Case(network, switching=truth.switching), operation.actions).switching
    if (log is None and network.changes is None and not is_off.any()) or not len(operation.times):
        yield network, np.ones(len(operation.times), bool)
        return
    # The simulators switch on the hour, so an interval has the network that it begins in.
    passed = Timeline(log).variants(network, operation.times, 1.0)
    number = np.unique(np.column_stack([passed.first, is_off]), axis=0, return_inverse=True)[1].ravel()
    for each in range(number.max() + 1):
        hours = number == each
        first = hours.argmax()
        grid = passed.networks[passed.first[first]]
        running = grid.units.assign(participation=grid.units["participation"].mask(is_off[first], 0.0))
        yield replace(grid, units=running), hours


def _flow(truth: Truth, model: Model, network: Network, operation: Operation, *, intact: bool = True) -> Response:
    mw, mvar = operation.injections(network)
    shift_deg, supply_pu = operation.shift_deg(network), None
    if truth.supply is not None:
        supply_pu = wide(truth.supply, "bus", "voltage_pu", operation.times, network.buses.index)
    if truth.physics == "ac":
        meshed = model == "dc"
        flow = AcFlow(network, hold_voltages=meshed, distributed_slack=meshed, reactive_limits=truth.reactive_limits)
        turned_deg = None if operation.actions is None else shift_deg
        headroom = _headroom(network, operation) if intact else None
        state = flow.solve(mw, mvar, shift_deg=turned_deg, supply_pu=supply_pu, headroom=headroom)
        return Response(state.from_mva, state.to_mva, state.voltage_pu, state.injection_mva)
    if model == "lindistflow":
        feeder = FeederFlow(network)
        flow_mw, flow_mvar = feeder.flows(mw, mvar)
        voltage_pu = np.sqrt(feeder.squared_voltages(mw, mvar, supply_pu))
        return Response(flow_mw + 1j * flow_mvar, -flow_mw - 1j * flow_mvar, voltage_pu, mw + 1j * mvar)

    # A turned shifter acts as a pair of injections at its ends, which its own line does not carry.
    dc = DcFlow(network)
    turn_rad = np.radians(shift_deg - network.lines["shift_deg"].to_numpy(float))
    pushed_mw = dc.susceptance * turn_rad * network.base_mva
    from_mva = dc.flows(mw + pushed_mw @ network.incidence) - pushed_mw + 0j
    return Response(from_mva, -from_mva, np.ones_like(mw), mw + 1j * mvar)


def _headroom(network: Network, operation: Operation) -> Headroom:
    p_min_mw = network.units["p_min_mw"].to_numpy(float)[None]
    return Headroom.of(network.units, operation.p_mw, p_min_mw, operation.p_max_mw)


def _with_losses(truth: Truth, network: Network, operation: Operation) -> Operation:
    """The operation as an outage finds it: each unit gives its share of the losses too."""
    slack = Slack(network, distributed=True)
    added_mw = _flow(truth, "dc", network, operation).injection_mw - operation.injections(network)[0]
    slack_mw = added_mw @ slack.island_of_buses.T
    taken_mw = slack.by_unit(slack_mw, _headroom(network, operation))
    return replace(operation, p_mw=operation.p_mw + taken_mw)


def _loading(truth: Truth, response: Response) -> Floats:
    if truth.limit == "mw":
        return abs(response.flow_mw)
    network = truth.network
    by_current = limits_current(network, truth.limit)
    from_pu = np.where(by_current, response.voltage_pu[:, network.from_index], 1.0)
    to_pu = np.where(by_current, response.voltage_pu[:, network.to_index], 1.0)
    at_from = abs(response.from_mva) / from_pu / network.lines["from_end_ratio"].to_numpy()
    at_to = abs(response.to_mva) / to_pu / network.lines["to_end_ratio"].to_numpy()
    return np.maximum(at_from, at_to)


def _in_real_time(truth: Truth, operation: Operation) -> Operation:
    """No unit gives more than is available, and the participating ones share that shortfall and the load's error."""
    if truth.actuals is None:
        return operation
    network, actuals, times = truth.network, truth.actuals, operation.times
    load_mw = wide(actuals[actuals["kind"] == "load_mw"], "id", "value", times, network.buses.index)
    load_mw = np.where(np.isnan(load_mw), operation.load_mw, load_mw)
    available_mw = wide(actuals[actuals["kind"] == "available_mw"], "id", "value", times, network.units.index)
    given_mw = np.minimum(operation.p_mw, np.nan_to_num(available_mw, nan=np.inf))
    missing_mw = (operation.p_mw - given_mw).sum(axis=1) + (load_mw - operation.load_mw).sum(axis=1)
    shares = _shares(network, operation.p_max_mw != 0)
    return replace(operation, p_mw=given_mw + missing_mw[:, None] * shares, load_mw=load_mw)


def _states(
    truth: Truth, network: Network, operation: Operation
) -> Iterator[tuple[str | None, Network, Operation, Floats]]:
    """Each state that must hold, with its outage and the lines' limits in it as ratios to their ratings."""
    yield None, network, operation, np.ones(len(network.lines))
    emergency, short_term = (network.lines[name].to_numpy(float) for name in ("emergency_ratio", "short_term_ratio"))
    curative = (network.units["curative_mw"] > 0).any()
    setpoint_mw = operation.p_mw
    if truth.physics == "ac" and truth.contingencies:
        operation = _with_losses(truth, network, operation)
    for contingency in resolve(network, truth.contingencies):
        after, at_once, remaining = _after(network, operation, contingency)
        yield contingency.name, after, at_once, short_term if curative else emergency
        if curative:
            moves_mw = operation.acted("p_mw", network.units.index, setpoint_mw, contingency.name) - setpoint_mw
            yield contingency.name, after, replace(at_once, p_mw=at_once.p_mw + moves_mw * remaining), emergency


def _after(network: Network, operation: Operation, contingency: Contingency) -> tuple[Network, Operation, Bools]:
    """The grid and its dispatch at once after an outage, and which units remain.

    What is cut off from the largest part goes dark. The remaining units make up for it, and for any that were lost.
    """
    network = network.switched(network.live & ~network.lines.index.isin(contingency.lines))
    fed = network.island == np.bincount(network.island).argmax()
    remaining = fed[network.unit_index] & ~network.units.index.isin(contingency.units)
    if remaining.all() and fed.all():
        return network, operation, remaining
    lost_mw = operation.p_mw @ ~remaining - operation.load_mw @ ~fed
    operation = replace(
        operation,
        p_mw=operation.p_mw * remaining + np.outer(lost_mw, _shares(network, remaining)),
        q_mvar=operation.q_mvar * remaining,
        load_mw=operation.load_mw * fed,
        load_mvar=operation.load_mvar * fed,
    )
    unheld = np.zeros(len(fed), bool)
    unheld[network.unit_index[~remaining]] = True
    unheld[network.unit_index[remaining]] = False
    role = network.buses["role"].mask(unheld & (network.buses["role"] == "pv"), "pq")
    network = network.switched(network.live & fed[network.from_index])
    units = network.units.assign(participation=network.units["participation"] * remaining)
    return replace(network, buses=network.buses.assign(role=role), units=units), operation, remaining


def _shares(network: Network, remaining: Bools) -> Floats:
    participation = network.units["participation"].fillna(0.0).to_numpy(float) * remaining
    if not participation.any(axis=-1).all():
        raise ValueError("a simulated grid that loses power needs units with a participation")
    return participation / participation.sum(axis=-1, keepdims=True)
