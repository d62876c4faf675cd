"""The HVDC lines of a pypowsybl network: links at their set point, or lines where they emulate one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import TERMS
from tcr.io.networks.links import open_link_notes, seen_from_from_bus
from tcr.io.networks.powsybl.branches import BASE_MVA
from tcr.io.networks.powsybl.tables import PLACE
from tcr.io.networks.powsybl.topology import Topology
from tcr.io.networks.powsybl.units import bound


def read_hvdc(model: Any, topology: Topology, faults: Faults) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The links, from their first converter to their second, and the lines that stand for those in AC emulation.

    The loss is the share that is lost at the set point. The rectifier draws the set point s and passes on
    p = s (1 - its loss factor). The line loses r p² / V², and the inverter its own factor of the rest.
    """
    table = model.get_hvdc_lines()
    kinds = [
        read(attributes=[*PLACE, "loss_factor"])
        for read in (model.get_vsc_converter_stations, model.get_lcc_converter_stations)
    ]
    stations = pd.concat([kind for kind in kinds if len(kind)] or kinds[:1])
    stations = stations.assign(
        bus=topology.bus_of(stations), node=topology.node_of(stations), passed=1 - stations["loss_factor"] / 100
    )
    first, second = (stations.loc[table[f"converter_station{side}_id"]].set_axis(table.index) for side in "12")
    live = first["connected"].astype(bool) & second["connected"].astype(bool)
    faults.notes += open_link_notes(table.index[~live])

    forward = table["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    direct_mw = table["target_p"] * first["passed"].where(forward, second["passed"])
    line_share = 1 - table["r"] * direct_mw / table["nominal_v"] ** 2
    allowed = model.get_extensions("hvdcOperatorActivePowerRange").reindex(table.index)
    columns = {
        "from_bus": first["bus"],
        "to_bus": second["bus"],
        "from_node": first["node"],
        "to_node": second["node"],
        "from_station": table["converter_station1_id"],
        "to_station": table["converter_station2_id"],
        "p_mw": table["target_p"] * np.where(forward, 1, -1),
        "min_mw": -np.fmin(bound(table["max_p"]), allowed["opr_from_cs2_to_cs1"]),
        "max_mw": np.fmin(bound(table["max_p"]), allowed["opr_from_cs1_to_cs2"]),
        "efficiency": first["passed"] * line_share * second["passed"],
        "loss_mw": 0.0,
    }
    links = pd.DataFrame(columns)

    control = model.get_extensions("hvdcAngleDroopActivePowerControl").reindex(table.index)
    emulating = live & control["enabled"].eq(True) & (control["droop"].astype(float) > 0)
    if emulating.any():
        # Between two synchronous areas there is no angle to follow, and the set point holds.
        area = model.get_buses(attributes=["synchronous_component"])["synchronous_component"]
        emulating &= first["bus_id"].map(area) == second["bus_id"].map(area)
    return seen_from_from_bus(links[live & ~emulating]), _emulated_lines(links[emulating], control[emulating], faults)


def _emulated_lines(links: pd.DataFrame, control: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """P = p0 + droop (angle1 - angle2) is the DC flow of a line with a shift, for as long as it is within range."""
    droop_mw_per_deg = control["droop"].astype(float)
    rating_mw = np.minimum(links["max_mw"], -links["min_mw"])
    what = "it emulates an AC line, but may carry power in one direction only"
    faults.refuse("HVDC line", links.index, rating_mw <= 0, what, "Disable its angle droop, and give its set point.")
    text = "HVDC lines in AC emulation are lines without losses, and are kept within their range"
    faults.note(links.index, [True] * len(links), text)
    lines = links[["from_bus", "to_bus", "from_node", "to_node"]].assign(
        x_pu=BASE_MVA / np.degrees(droop_mw_per_deg),
        shift_deg=0 - control["p0"].astype(float) / droop_mw_per_deg,
        tap=1.0,
        in_service=True,
    )
    return lines.assign(r_pu=0.0, g_pu=0.0, b_pu=0.0, **dict.fromkeys(TERMS, rating_mw))
