"""A network as lightsim2grid's model, and that tool's AC analysis of line outages."""

from __future__ import annotations

from typing import Any

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower

from tcr.arrays import Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.physics.newton import NEWTON_STEPS, TOLERANCE_PU

BUS_TYPES = {"pq": 1, "pv": 2, "reference": 3}


def to_lightsim(network: Network, injection_mw: Floats, injection_mvar: Floats) -> Any:
    """One hour, through MATPOWER's matrices: each injection is a load, and each held bus has a unit of no output."""
    buses, lines = network.buses, network.lines
    number = np.arange(1, len(buses) + 1)
    bus = np.ones((len(buses), 13))
    bus[:, 0] = number
    bus[:, 1] = buses["role"].map(BUS_TYPES)
    bus[:, 2:4] = -np.c_[injection_mw, injection_mvar]
    bus[:, 4:6] = buses[["shunt_mw", "shunt_mvar"]]

    is_held = (buses["role"] != "pq").to_numpy()
    gen = np.zeros((is_held.sum(), 21))
    gen[:, 0] = number[is_held]
    gen[:, 3:5] = 1e6, -1e6
    gen[:, 5] = buses["v_set_pu"][is_held]
    gen[:, 6:9] = network.base_mva, 1, 1e6

    branch = np.zeros((len(lines), 13))
    branch[:, 0:2] = np.c_[network.from_index, network.to_index] + 1
    branch[:, 2:5] = lines[["r_pu", "x_pu", "b_pu"]]
    # With a ratio, every branch is a transformer, so that lightsim2grid keeps their order.
    branch[:, 8:11] = lines[["tap", "shift_deg", "in_service"]]
    return init_from_matpower({"baseMVA": network.base_mva, "bus": bus, "gen": gen, "branch": branch})


def analyse(model: Any, lines: Ints, intact: Complexes) -> tuple[Complexes, Floats]:
    """The voltages and currents after each of these lines' outages. Like tcr, it goes on where a part is cut off."""
    analysis = ContingencyAnalysisCPP(model)
    analysis.change_algorithm(AlgorithmType.NR_KLU)
    analysis.init_from_n_powerflow = True
    analysis.handle_disconnected_grid = True
    analysis.add_multiple_n1(lines.tolist())
    # Its tolerance is in MVA.
    analysis.compute(intact, NEWTON_STEPS, TOLERANCE_PU * model.get_sn_mva())
    return np.array(analysis.get_voltages()), np.array(analysis.compute_flows())
