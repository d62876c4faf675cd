"""How every line is loaded at the published setpoints. The certificates name only the lines that bind."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.model.schedule import Schedule, positions
from tcr.physics.ac import AcFlow
from tcr.physics.dc import DcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.quantities import loading

# The column of the lines table that each kind of action sets.
LINE_ACTIONS = {"shift_deg": "shift_deg", "in_service": "in_service"}


def with_actions(network: Network, actions: pd.DataFrame) -> Network:
    """The network with its lines as one interval's preventive `actions` set them."""
    lines = network.lines.copy()
    for kind, column in LINE_ACTIONS.items():
        rows = actions[actions["kind"] == kind]
        lines.loc[rows["id"], column] = rows["value"].to_numpy().astype(lines[column].dtype)
    return replace(network, lines=lines)


def link_moves_mw(network: Network, actions: pd.DataFrame) -> Annotated[Floats, "n_bus"]:
    """What the links' preventive moves inject at each bus."""
    rows = actions[actions["kind"] == "link_mw"]
    return rows["delta"].to_numpy(float) @ network.link_injection[positions(rows["id"], network.links.index)]


def loadings(
    case: Case, network: Network, dispatch: Schedule, hours: list[int], extra_mw: Annotated[Floats, "n_bus"]
) -> Annotated[Floats, "n_time n_line"]:
    """What each line's rating bounds in those `hours` of the `dispatch`. NaN where the AC flow diverges."""
    load_mw, load_mvar = dispatch.load_mw[hours], dispatch.load_mvar[hours]
    output_mw = _at_buses(network, dispatch.candidate[hours, : len(network.units)])
    output_mvar = _at_buses(network, dispatch.candidate_mvar[hours])
    injection_mw = output_mw - load_mw + network.link_injection_mw + extra_mw
    injection_mvar = output_mvar - load_mvar
    if case.physics == "ac":
        flow = AcFlow.of(case, network)
        solved = flow.solve(injection_mw, injection_mvar, supply_pu=dispatch.supply_pu[hours], load_mvar=load_mvar)
        return loading(network, solved, case.limit)
    if case.model == "lindistflow":
        return abs(FeederFlow(network).flows(injection_mw, injection_mvar)[0])
    return abs(DcFlow(network).flows(injection_mw))


def _at_buses(network: Network, by_unit: Annotated[Floats, "n_time n_unit"]) -> Annotated[Floats, "n_time n_bus"]:
    by_bus = np.zeros((len(network.buses), len(by_unit)))
    np.add.at(by_bus, network.unit_index, by_unit.T)
    return by_bus.T
