"""Writing a network as a MATPOWER case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.arrays import Complexes
from tcr.io.networks.links import injections_mw
from tcr.io.networks.matpower import columns
from tcr.model.network import Network


def write_matpower(network: Network, path: str | Path, credit: str) -> None:
    """Write the network with `credit` as its opening comment.

    Rows keep their order, so branches and units read back as "1", "2" and so on. Buses keep their ids where all are
    positive whole numbers, and are otherwise numbered in order. Links read back as "dcline 1" and so on. A branch's
    conductance, and the excess of its shunt at one end, move to the shunts of its buses. The format has no place for
    `cost_down`, `cost_q`, ramps, curative moves, coordinates, circuits, elements, end ratios or shifters' ranges.
    """
    buses, lines, units = network.buses, network.lines, _with_voltage_holders(network)
    numbered = buses.index.str.fullmatch(r"[1-9][0-9]{0,14}").all()
    number = pd.Series(buses.index.astype(float) if numbered else np.arange(1.0, len(buses) + 1), buses.index)
    rating_mw = lines["rating_mw"].replace(np.inf, 0.0)
    emergency_mw, short_term_mw = (
        np.minimum(lines["rating_mw"] * lines[f"{term}_ratio"], lines[f"{term}_mw"]).replace(np.inf, 0.0)
        for term in ("emergency", "short_term")
    )
    shunt_mva = _shunt_mva(network)
    bus = [
        *(number, buses["role"].map({"pq": 1, "pv": 2, "reference": 3}), buses["load_mw"], buses["load_mvar"]),
        *(shunt_mva.real, shunt_mva.imag, 1, buses["v_set_pu"], 0, buses["kv"].fillna(0.0), 1),
        *(buses["v_max_pu"], buses["v_min_pu"]),
    ]
    gen = [
        *(number[units["bus"]], units["p_mw"], units["q_mvar"], units["q_max_mvar"], units["q_min_mvar"]),
        *(buses["v_set_pu"][units["bus"]], network.base_mva, 1, units["p_max_mw"], units["p_min_mw"]),
    ]
    shares = units["participation"].notna().any()
    gen += [*[0] * 10, units["participation"].fillna(0.0)] if shares else []
    branch = [
        *(number[lines["from_bus"]], number[lines["to_bus"]], lines["r_pu"], lines["x_pu"], lines["b_pu"], rating_mw),
        *(emergency_mw, short_term_mw, lines["tap"].replace(1.0, 0.0), lines["shift_deg"], network.live, -360, 360),
    ]
    parts = [
        "function mpc = grid",
        *(f"% {line}" for line in credit.splitlines()),
        f"mpc.version = '2';\nmpc.baseMVA = {_spelt(float(network.base_mva))};",
        _matrix("bus", columns.BUS, bus),
        _matrix("gen", [*columns.GEN, *columns.OPTIONAL["gen"]][: len(gen)], gen),
        _matrix("branch", [*columns.BRANCH, "ANGMIN", "ANGMAX"], branch),
    ]
    if units["cost_up"].notna().all():
        headings = ["MODEL", "STARTUP", "SHUTDOWN", "NCOST", "C1", "C0"]
        parts.append(_matrix("gencost", headings, [2, 0, 0, 2, units["cost_up"], 0]))
    if len(network.links):
        parts.append(_matrix("dcline", [*columns.DCLINE, *columns.OPTIONAL["dcline"]], _dc_lines(network, number)))
    Path(path).write_text("\n".join(parts) + "\n", encoding="utf-8", newline="\n")


def _dc_lines(network: Network, number: pd.Series) -> list[ArrayLike]:
    links, buses = network.links, network.buses
    # A voltage of 0 leaves a PQ bus one.
    v_set_pu = buses["v_set_pu"].where(buses["role"] != "pq", 0.0)
    at_from, at_to = (
        network.units.filter(like="mvar").reindex(links.index + end).fillna(0.0) for end in (" from", " to")
    )
    return [
        *(number[links["from_bus"]], number[links["to_bus"]], 1, links["p_mw"], injections_mw(links)["to"]),
        *(at_from["q_mvar"], at_to["q_mvar"], v_set_pu[links["from_bus"]], v_set_pu[links["to_bus"]]),
        *(links["min_mw"].fillna(-np.inf), links["max_mw"].fillna(np.inf)),
        *(at_from["q_min_mvar"], at_from["q_max_mvar"], at_to["q_min_mvar"], at_to["q_max_mvar"]),
        *(links["loss_mw"], 1 - links["efficiency"]),
    ]


def _with_voltage_holders(network: Network) -> pd.DataFrame:
    """The units but for links' ends, then one of no size at each PV bus that has nothing to keep its setpoint with."""
    buses, links = network.buses, network.links
    ends = [f"{link} {end}" for link in links.index[links["in_units"]] for end in ("from", "to")]
    units = (
        network.units.drop(ends, errors="ignore").select_dtypes(exclude=bool).drop(columns=["coupled_by", "cost_curve"])
    )
    held = buses.index.isin([*units["bus"], *links["from_bus"], *links["to_bus"]])
    bare = buses.index[(buses["role"] == "pv") & ~held]
    holders = pd.DataFrame(0.0, bare, units.columns).assign(bus=bare, participation=np.nan)
    return pd.concat([table for table in (units, holders) if len(table)] or [units])


def _shunt_mva(network: Network) -> Complexes:
    """GS + jBS of each bus, with what the format's branches cannot hold of their own shunts."""
    buses, lines = network.buses, network.lines[network.live]
    half_pu, excess_pu = lines["g_pu"] / 2, lines["g_excess_pu"] + 1j * lines["b_excess_pu"]
    shunt_mva = np.array(buses["shunt_mw"] + 1j * buses["shunt_mvar"], complex)
    np.add.at(shunt_mva, network.from_index[network.live], (half_pu + excess_pu) / lines["tap"] ** 2 * network.base_mva)
    np.add.at(shunt_mva, network.to_index[network.live], (half_pu - excess_pu) * network.base_mva)
    return shunt_mva


def _matrix(name: str, headings: list[str], values: list[ArrayLike]) -> str:
    rows = np.column_stack(np.broadcast_arrays(*(np.asarray(column, float) for column in values))).tolist()
    body = "".join("\t" + "\t".join(map(_spelt, row)) + ";\n" for row in rows)
    return "\n%\t" + "\t".join(headings) + f"\nmpc.{name} = [\n{body}];"


def _spelt(value: float) -> str:
    """The shortest spelling that reads back as the same number."""
    return repr(value).removesuffix(".0").replace("inf", "Inf")
