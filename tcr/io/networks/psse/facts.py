"""FACTS devices: a shunt element that holds a voltage, and in some a series element."""

from __future__ import annotations

import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.links import open_link_notes
from tcr.io.networks.psse.branches import BASE_MVA, JUMPER_PU, ends_of, pi_model, rate_columns
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.hvdc import Devices
from tcr.io.networks.psse.topology import Topology, unique_ids
from tcr.io.networks.psse.units import bound, device_units, held_pu

# MODE: what the series element does.
_HOLDS_FLOW, _BYPASSED, _IMPEDANCE = 1, 2, 3
_ENDS_AND_PLACE = ["from_bus", "from_node", "to_bus", "to_node", "place"]


def add_facts(case: Case, topology: Topology, devices: Devices, faults: Faults) -> None:
    table = case["facts"]
    if table.empty:
        return
    table = table.set_axis(unique_ids("FactsDevice-" + table["name"], faults))
    status, in_series = table["mode"] != 0, table["jbus"] != 0
    start = topology.connect("A", table["ibus"], table["name"], status)
    end = topology.connect("A", table["jbus"], table["name"], status & in_series)
    table = table.assign(**ends_of(start, end))
    live = start["live"] & (end["live"] | ~in_series)
    faults.note(table.index, ~live, "FACTS devices out of service are left out")
    what = "a FACTS device that holds a series voltage, or is half of an IPFC (MODE 4 to 8), is not modelled"
    unknown = live & in_series & ~table["mode"].isin([_HOLDS_FLOW, _BYPASSED, _IMPEDANCE])
    faults.refuse("record", table.index, unknown, what, "Give it its solved flow with MODE 1, or MODE 2 or 3.")

    shunts = table[live & (table["shmx"] > 0)]
    faults.note(shunts.index, [True] * len(shunts), "The shunt elements of FACTS devices are units of 0 MW")
    most_mvar = bound(shunts["shmx"])
    v_set_pu = held_pu(shunts["ibus"], shunts["fcreg"], shunts["vset"], topology, faults)
    units = device_units(start.loc[shunts.index]).assign(q_min_mvar=-most_mvar, q_max_mvar=most_mvar, v_set_pu=v_set_pu)
    devices.units.append(units)

    holds_flow = in_series & (table["mode"] == _HOLDS_FLOW)
    faults.notes += open_link_notes(table.index[holds_flow & ~live])
    _add_held_flows(table[live & holds_flow], {"from": start, "to": end}, devices, faults)
    passive = table[live & in_series & table["mode"].isin([_BYPASSED, _IMPEDANCE])]
    devices.lines.append(_passive_lines(passive, case.base_mva))


def _add_held_flows(table: pd.DataFrame, terminals: dict[str, pd.DataFrame], devices: Devices, faults: Faults) -> None:
    """PDES and QDES arrive at the terminal bus whatever the angles are, as over a link."""
    faults.note(table.index, [True] * len(table), "FACTS devices that hold a flow are links, also after an outage")
    most_mw = table["imx"].where(table["imx"] > 0)
    links = table[_ENDS_AND_PLACE].assign(p_mw=table["pdes"], min_mw=-most_mw, max_mw=most_mw)
    devices.links.append(links.assign(efficiency=1.0, loss_mw=0.0, table="facts"))
    for end, sign in (("from", -1), ("to", 1)):
        units = device_units(terminals[end].loc[table.index], q_mvar=sign * table["qdes"])
        devices.units.append(units.set_axis([f"{name.rstrip()} {end} Mvar" for name in table.index]))


def _passive_lines(table: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    series_pu = (table["set1"] + 1j * table["set2"]).where(table["mode"] == _IMPEDANCE, 0j)
    series_pu = series_pu.mask(series_pu == 0, 1j * JUMPER_PU)
    return pi_model(table.index, series_pu * BASE_MVA / base_mva).assign(
        **table[_ENDS_AND_PLACE],
        **rate_columns(table[["imx"] * 3], "current"),
        from_closed=True,
        to_closed=True,
        table="facts",
    )
