"""The same repair with other tools. Each returns the hours' costs, and the seconds spent after building its model."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from benchmarks.measure import timed
from benchmarks.workloads import Workload
from tcr.arrays import Floats
from tcr.physics.dc import DcFlow


def _room(work: Workload) -> tuple[Floats, Floats]:
    """Hours by units of how far each can go up, and down."""
    run = work.operation
    return run.p_max_mw - run.p_mw, run.p_mw - work.case.network.units["p_min_mw"].to_numpy()


def _dense_lp(work: Workload) -> Callable[[int, Floats], tuple[float, Floats]]:
    """The paper's way: every line's two rows of the dense PTDF, handed to `linprog` afresh."""
    network = work.case.network
    rating_mw = network.lines["rating_mw"].to_numpy()
    rated = np.flatnonzero(np.isfinite(rating_mw) & network.live)
    ptdf = DcFlow(network).ptdf_rows(rated)[:, network.unit_index]
    matrix, balance = np.block([[ptdf, -ptdf], [-ptdf, ptdf]]), np.repeat([[1.0, -1.0]], ptdf.shape[1], axis=1)
    costs, room = np.r_[network.units["cost_up"], network.units["cost_down"]], np.hstack(_room(work))

    def solve(hour: int, flow_mw: Floats) -> tuple[float, Floats]:
        bound = np.r_[(rating_mw - flow_mw)[rated], (rating_mw + flow_mw)[rated]]
        result = linprog(costs, matrix, bound, balance, [0.0], np.c_[0 * costs, room[hour]])
        return (result.fun, np.subtract(*np.split(result.x, 2))) if result.status == 0 else (np.nan, 0 * ptdf[0])

    return solve


def dense_scipy(work: Workload) -> tuple[Floats, float]:
    network, solve = work.case.network, _dense_lp(work)
    flow_mw = DcFlow(network).flows(work.operation.injections(network)[0])
    return timed(lambda: np.array([solve(hour, flows)[0] for hour, flows in enumerate(flow_mw)]))


def pypsa_opf(work: Workload, outages: tuple[str, ...] = ()) -> tuple[Floats, float]:
    """All hours in one model, which is PyPSA's fastest way. PyPSA has no emergency ratings."""
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    network, hours = work.case.network, pd.RangeIndex(len(work.operation.times))
    lines, units, model = network.lines, network.units, pypsa.Network(snapshots=hours)
    model.add("Bus", network.buses.index)
    ends = {"bus0": lines["from_bus"], "bus1": lines["to_bus"]}
    model.add("Line", lines.index, **ends, x=lines["x_pu"] * lines["tap"], s_nom=lines["rating_mw"])
    demand = pd.DataFrame(-work.operation.injections(network)[0], hours, network.buses.index)
    model.add("Load", network.buses.index, bus=network.buses.index, p_set=demand)
    for name, sign, room in zip(("cost_up", "cost_down"), (1, -1), _room(work), strict=True):
        ids = units.index + name
        prices = {"bus": units["bus"].to_numpy(), "marginal_cost": units[name].to_numpy(), "sign": sign}
        model.add("Generator", ids, **prices, p_nom=1.0, p_max_pu=pd.DataFrame(room, hours, ids))
    options = {"solver_options": {"output_flag": False, "threads": 1}, "io_api": "direct"}
    if outages:
        seconds = timed(lambda: model.optimize.optimize_security_constrained(None, pd.Index(outages), **options))[1]
    else:
        seconds = timed(lambda: model.optimize(**options))[1]
    return (model.generators_t.p @ model.generators["marginal_cost"]).to_numpy(), seconds


def pandapower_dc_opf(work: Workload) -> tuple[Floats, float]:
    """One `rundcopp` an hour. An hour that it does not solve costs NaN."""
    import pandapower as pp

    network = work.case.network
    lines, units, net = network.lines, network.units, _pandapower_buses(work)
    ohms, amps = (lines["x_pu"] * lines["tap"]).to_numpy(), lines["rating_mw"].to_numpy() / np.sqrt(3)
    pp.create_lines_from_parameters(net, network.from_index, network.to_index, 1, 0, ohms, 0, amps)
    net.line["max_loading_percent"] = 100.0
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0
    moves = pp.create_sgens(net, np.tile(network.unit_index, 2), 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.0)
    pp.create_poly_costs(net, moves, "sgen", np.r_[units["cost_up"], -units["cost_down"]])

    def solve(injection_mw: Floats, up: Floats, down: Floats) -> float:
        net.load["p_mw"] = -injection_mw
        net.sgen["min_p_mw"], net.sgen["max_p_mw"] = np.r_[0 * up, -down], np.r_[up, 0 * down]
        try:
            pp.rundcopp(net)
        except pp.OPFNotConverged:
            return np.nan
        return float(net.res_cost)

    hours = zip(work.operation.injections(network)[0], *_room(work), strict=True)
    return timed(lambda: np.array([solve(*hour) for hour in hours]))


def pandapower_ac_loop(work: Workload) -> tuple[Floats, float]:
    """Solve the dense LP, run `runpp`, shift the flows onto its result, and repeat until they agree."""
    import pandapower as pp

    network = work.case.network
    lines, buses, net, solve = network.lines, network.buses, _pandapower_buses(work), _dense_lp(work)
    series, tap = 1 / (lines["r_pu"] + 1j * lines["x_pu"]).to_numpy(), lines["tap"].to_numpy()
    own = series + 0.5j * lines["b_pu"].to_numpy()
    for a, b, z, at_from, at_to in zip(
        network.from_index, network.to_index, tap / series, own / tap**2 - series / tap, own - series / tap, strict=True
    ):
        shunts = {"gf_pu": at_from.real, "bf_pu": at_from.imag, "gt_pu": at_to.real, "bt_pu": at_to.imag}
        pp.create_impedance(net, a, b, z.real, z.imag, network.base_mva, **shunts)
    pp.create_shunts(net, net.bus.index, -buses["shunt_mvar"].to_numpy(), buses["shunt_mw"].to_numpy())
    held = np.flatnonzero(buses["role"] == "pv")
    pp.create_gens(net, held, 0.0, buses["v_set_pu"].to_numpy()[held])
    dc, at_bus = DcFlow(network), np.eye(len(buses))[network.unit_index]

    def repair(hour: int, injection_mw: Floats, injection_mvar: Floats) -> float:
        cost, moved_mw, promised_mw = 0.0, 0 * injection_mw, np.inf
        for step in range(20):
            net.load["p_mw"], net.load["q_mvar"] = -injection_mw - moved_mw, -injection_mvar
            pp.runpp(net, init="results" if step else "dc", numba=False, lightsim2grid=False)
            start_mw = net.res_impedance["p_from_mw"].to_numpy() - dc.changes(moved_mw[None])[0]
            if (abs(start_mw - promised_mw) < 1e-5 * lines["rating_mw"]).all():
                break
            cost, moves = solve(hour, start_mw)
            moved_mw, promised_mw = moves @ at_bus, start_mw
        return cost

    hours = enumerate(zip(*work.operation.injections(network), strict=True))
    return timed(lambda: np.array([repair(hour, *injections) for hour, injections in hours]))


def _pandapower_buses(work: Workload) -> object:
    """Buses of 1 kV, each with a load that stands for its injection, and the reference."""
    import pandapower as pp

    logging.disable(logging.WARNING)
    network = work.case.network
    net = pp.create_empty_network(sn_mva=network.base_mva)
    pp.create_loads(net, pp.create_buses(net, len(network.buses), vn_kv=1.0), 0.0, controllable=False)
    pp.create_ext_grid(net, network.references[0], network.buses["v_set_pu"].iloc[network.references[0]])
    return net
