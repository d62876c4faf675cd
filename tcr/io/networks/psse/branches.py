"""Lines and switching devices in MATPOWER's pi model, per unit on `BASE_MVA`."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import TERMS
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.topology import RATES, Topology, unique_ids

# Every case is put on this base, whatever its own.
BASE_MVA = 100.0
# What PSS/E writes for a branch of no impedance, on the case's base.
JUMPER_PU = 1e-4


def pi_model(ids: pd.Index, series_pu: Any, from_shunt_pu: Any = 0j, to_shunt_pu: Any = 0j) -> pd.DataFrame:
    """Branches with these complex impedances and shunt admittances, and no tap."""
    series, at_from, at_to = (
        np.broadcast_to(np.asarray(values, complex), len(ids)) for values in (series_pu, from_shunt_pu, to_shunt_pu)
    )
    shunt = at_from + at_to
    excess = (at_from - at_to) / 2
    columns = {"r_pu": series.real, "x_pu": series.imag, "g_pu": shunt.real, "b_pu": shunt.imag}
    columns |= {"g_excess_pu": excess.real, "b_excess_pu": excess.imag}
    return pd.DataFrame(columns, ids).assign(tap=1.0, shift_deg=0.0)


def rate_columns(rates_mva: pd.DataFrame, rated_in: str) -> dict[str, Any]:
    """The first three rates as rates A, B and C. A rate of zero or less is none."""
    limits_mva = rates_mva.clip(lower=0.0).to_numpy(float)
    return dict(zip(TERMS, limits_mva.T, strict=True)) | {"rated_in": rated_in}


def branch_ids(letter: str, table: pd.DataFrame, faults: Faults) -> pd.Index:
    """Such as `L-4-5-1`. To PSS/E a branch is the same from either end."""
    buses = table.filter(["ibus", "jbus", "kbus"]).to_numpy().tolist()
    names, same = [], []
    for ends, circuit in zip(buses, table["ckt"], strict=True):
        names.append("-".join([letter, *(str(bus) for bus in ends if bus), circuit]))
        same.append((*sorted(ends), circuit.strip()))
    return unique_ids(names, faults, same)


def end_columns(kind: str, table: pd.DataFrame, topology: Topology) -> dict[str, pd.Series]:
    """Each end's bus, and whether it is closed."""
    status = table["stat"] != 0
    start = topology.connect(kind, table["ibus"], table["ckt"], status, [table["jbus"]])
    end = topology.connect(kind, table["jbus"], table["ckt"], status, [table["ibus"]])
    energised = topology.energised(table["ibus"]) & topology.energised(table["jbus"])
    closed = {"from_closed": energised & start["live"], "to_closed": energised & end["live"]}
    return ends_of(start, end) | closed


def ends_of(start: pd.DataFrame, end: pd.DataFrame) -> dict[str, pd.Series]:
    """Two terminals as the ends of a line or a link."""
    return {"from_bus": start["bus"], "from_node": start["node"], "to_bus": end["bus"], "to_node": end["node"]}


def read_lines(case: Case, topology: Topology, faults: Faults) -> pd.DataFrame:
    """Branches and system switching devices, which were branches too before version 34."""
    devices = case["sysswd"].assign(**dict.fromkeys(["rpu", "bpu", "gi", "bi", "gj", "bj"], 0.0))
    parts = [case["acline"].assign(table="acline"), devices.assign(table="sysswd")]
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    table.index = branch_ids("L", table, faults)

    to_base = BASE_MVA / case.base_mva
    faults.note(table.index, table["xpu"] == 0, f"Branches with no reactance get {JUMPER_PU:g} pu")
    series_pu = table["rpu"] + 1j * table["xpu"].replace(0.0, JUMPER_PU)
    from_shunt_pu = table["gi"] + 1j * (table["bi"] + table["bpu"] / 2)
    to_shunt_pu = table["gj"] + 1j * (table["bj"] + table["bpu"] / 2)
    lines = pi_model(table.index, series_pu * to_base, from_shunt_pu / to_base, to_shunt_pu / to_base)
    rates = rate_columns(table[RATES], case.lines_rated_in)
    lines = lines.assign(grouping=_groupings(case, table, faults), table=table["table"], place=table["place"])
    return lines.assign(**end_columns("B", table, topology), **rates)


def _groupings(case: Case, table: pd.DataFrame, faults: Faults) -> pd.Series:
    """For each section of a multi-section line, that line's id, such as `L-4-5-&1`."""
    between = {frozenset(ends): name for name, *ends in table[["ibus", "jbus"]].itertuples()}
    grouping: dict[str | None, str] = {}
    for _, line in case["msline"].iterrows():
        path = [line["ibus"], *filter(None, line.filter(like="dum")), line["jbus"]]
        sections = [between.get(frozenset(ends)) for ends in pairwise(path)]
        name = f"L-{line['ibus']}-{line['jbus']}-&{line['mslid'].strip().removeprefix('&')}"
        if None in sections:
            faults.notes.append(f"A section of the multi-section line {name} is not in the branch data.")
        else:
            grouping |= dict.fromkeys(sections, name)
    text = "The sections of multi-section lines trip one by one, unless a .con file names the whole line"
    faults.note(table.index, table.index.isin(list(grouping)), text)
    return pd.Series(grouping, dtype=object).reindex(table.index, fill_value="")


def read_rated_switches(case: Case, topology: Topology) -> pd.DataFrame:
    """The substations' switches that have a rating."""
    switches = topology.switches.set_index("id")
    switches = switches[switches["rated"] & (switches["from_bus"] != switches["to_bus"])]
    series_pu = 1j * switches["xpu"].replace(0.0, JUMPER_PU) * BASE_MVA / case.base_mva
    return pi_model(switches.index, series_pu).assign(
        **switches[["from_bus", "from_node", "to_bus", "to_node", "place"]],
        **rate_columns(switches[RATES], case.lines_rated_in),
        from_closed=switches["closed"],
        to_closed=switches["closed"],
        table="subswd",
    )


def charging_mvar(lines: pd.DataFrame) -> pd.Series:
    """The Mvar at 1 pu, by bus, with which branches that are open at one end still charge their other."""
    series_pu = lines["r_pu"] + 1j * lines["x_pu"]
    half_pu = (lines["g_pu"] + 1j * lines["b_pu"]) / 2
    excess_pu = lines["g_excess_pu"] + 1j * lines["b_excess_pu"]
    shunt_pu = {"from": half_pu + excess_pu, "to": half_pu - excess_pu}
    total_mvar = pd.Series(dtype=float)
    for near, far in (("from", "to"), ("to", "from")):
        hanging = lines[f"{near}_closed"] & ~lines[f"{far}_closed"]
        admittance_pu = shunt_pu[near] + shunt_pu[far] / (1 + shunt_pu[far] * series_pu)
        tap = lines["tap"] if near == "from" else 1.0
        mvar = pd.Series(np.imag(admittance_pu / tap**2) * BASE_MVA, lines[f"{near}_bus"])
        total_mvar = total_mvar.add(mvar[hanging.to_numpy(bool)].groupby(level=0).sum(), fill_value=0.0)
    return total_mvar
