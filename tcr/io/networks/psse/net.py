"""A PSS/E case as a `Network`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.errors import InputError
from tcr.io.networks.assemble import assemble
from tcr.io.networks.dead_loads import without_dead_loads
from tcr.io.networks.faults import Faults
from tcr.io.networks.links import open_links
from tcr.io.networks.psse.branches import BASE_MVA, charging_mvar, read_lines, read_rated_switches
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.facts import add_facts
from tcr.io.networks.psse.hvdc import Devices, add_two_terminal, add_vsc
from tcr.io.networks.psse.loads import read_loads, read_machines, read_shunts
from tcr.io.networks.psse.multiterminal import add_multi_terminal
from tcr.io.networks.psse.raw import parse_raw
from tcr.io.networks.psse.rawx import parse_rawx
from tcr.io.networks.psse.regulators import read_regulators
from tcr.io.networks.psse.topology import Topology, unique_ids
from tcr.io.networks.psse.transformers import Transformers
from tcr.io.networks.psse.units import SWING, read_generators
from tcr.io.networks.regulators import Regulating, with_regulators
from tcr.io.tabular.text import decode
from tcr.model.network import Network
from tcr.model.switchgear import NODE_SUMS

SUFFIXES = (".raw", ".rawx")


@dataclass
class Tables:
    """What `assemble` takes. An element also has the `place` of its record, and all but units its `table`."""

    topology: Topology
    transformers: Transformers
    buses: pd.DataFrame
    lines: pd.DataFrame
    units: pd.DataFrame
    links: pd.DataFrame | None
    loads: pd.DataFrame
    shunts: pd.DataFrame
    nodes: pd.DataFrame
    regulating: Regulating


def read_psse(text: str, file: str) -> Network:
    """Read the text of a RAW or RAWX file."""
    faults = Faults(file)
    return to_network(convert(parse(text, file), faults), faults)


def text_of(content: bytes, file: str) -> str:
    try:
        return decode(content, file)[0]
    except InputError:
        # A stray byte in a label or a comment does no harm.
        return decode(content, file, "latin-1")[0]


def parse(text: str, file: str) -> Case:
    return parse_rawx(text, file) if text.lstrip().startswith("{") else parse_raw(text, file)


def convert(case: Case, faults: Faults) -> Tables:
    _check_case(case, faults)
    topology = Topology(case, faults)
    transformers = Transformers(case, topology, faults)
    devices = Devices()
    for add in (add_two_terminal, add_vsc, add_multi_terminal, add_facts):
        add(case, topology, devices, faults)

    branches = [read_lines(case, topology, faults), *transformers.lines(), read_rated_switches(case, topology)]
    # Only a branch out of service may name a bus that the file lacks.
    lines = _stacked([*branches, *devices.lines]).dropna(subset=["from_bus", "to_bus"])
    lines["in_service"] = lines["from_closed"] & lines["to_closed"]
    units = _stacked([read_generators(case, topology, faults), *devices.units])
    units = units.set_axis(unique_ids(units.index, faults))
    links = _stacked(devices.links) if any(map(len, devices.links)) else None
    loads = _stacked([read_loads(case, topology, faults), read_machines(case, topology, faults)])
    shunts = _stacked(read_shunts(case, topology, faults))
    drawn = _stacked([loads, shunts]).reindex(columns=["bus", "node", *NODE_SUMS])
    faults.stop_if_any()

    buses = _buses(topology, transformers.star_buses(), units[units["live"]], faults)
    buses = buses.join(_summed(drawn, "bus", buses.index))
    nodes = topology.nodes()
    nodes = nodes.join(_summed(drawn, "node", nodes.index))
    buses["shunt_mvar"] += charging_mvar(lines).reindex(buses.index, fill_value=0.0)

    controls = transformers.table[["cod1", "cod2", "cod3"]]
    faults.note(controls.index, (controls > 0).any(axis=1), "Tap changers that regulate stay at their saved tap")
    faults.notes.append("The first three rates are read as the normal, the emergency and the short-term rating.")
    regulating = read_regulators(case, topology, transformers, lines, shunts, faults)
    return Tables(topology, transformers, buses, lines, units, links, loads, shunts, nodes, regulating)


def to_network(tables: Tables, faults: Faults) -> Network:
    units = tables.units[tables.units["live"]]
    units = units.assign(holds_voltage=units["v_set_pu"].notna())
    may_be_slack = units["holds_voltage"] & ~units["exchange"]
    switches = tables.topology.switches.set_index("id")
    units = units.assign(cost=np.nan, cost_q=np.nan, slack_rank=units["p_max_mw"].where(may_be_slack, -np.inf))
    network = assemble(
        BASE_MVA,
        tables.buses,
        tables.lines,
        units,
        faults,
        links=tables.links,
        loads=tables.loads,
        switches=switches[~switches.index.isin(tables.lines.index)],
        nodes=tables.nodes,
        priced=False,
        shunts_in_dc=False,
    )
    merged = network.bus_aliases
    aliases = {alias: merged.get(bus, bus) for alias, bus in tables.topology.aliases.items()}
    disconnected = (*tables.units.index[~tables.units["live"]], *open_links(network))
    network = replace(network, bus_aliases=aliases | merged, disconnected=disconnected)
    return without_dead_loads(with_regulators(network, tables.regulating, faults.file))


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _summed(drawn: pd.DataFrame, place: str, index: pd.Index) -> pd.DataFrame:
    return drawn.groupby(place)[NODE_SUMS].sum().reindex(index, fill_value=0.0).astype(float)


def _check_case(case: Case, faults: Faults) -> None:
    if case.adds_to_another:
        has_branches = len(case["acline"]) or len(case["transformer"])
        if not (has_branches and len(case["generator"]) and (case["bus"]["ide"] == SWING).any()):
            what = "IC = 1 marks a change case, to be added to a working case, and it holds no whole grid"
            faults.add("first line", what, "Apply it in PSS/E, and save the whole case.")
        faults.warn("IC = 1 marks a change case. It has a swing bus, and is read as a whole grid.")
    devices = case["gne"]
    faults.unmodelled("gne-device", pd.Index(devices["name"]), devices["stat"] != 0)
    for table in ("sysswd", "subswd"):
        sets = pd.Index(case[table]["rsetnam"])
        what = "switching devices take their ratings from it, and such sets are not read"
        faults.refuse("rating set", sets.unique(), sets.unique() != "", what, "Save the case as a .raw of version 35.")
    faults.stop_if_any()


def _buses(topology: Topology, stars: pd.DataFrame, units: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    own = _stacked([topology.buses, stars[stars["number"].isin(topology.records.index)].assign(main=False)])
    numbers = own["number"]
    is_star = own.index.isin(stars.index)
    records = topology.records.reindex(numbers).set_axis(own.index)

    held = units[units["v_set_pu"].notna()].groupby("bus")["v_set_pu"]
    spread = held.max() - held.min()
    faults.note(spread.index, spread > 1e-6, "Where units hold different voltages the first counts, at buses")
    v_set_pu = held.first().reindex(own.index).astype(float)
    # Of a swing bus that open switches split, the part with a generator is the reference.
    holds = v_set_pu.notna()
    leads = holds | (own["main"] & ~holds.groupby(numbers).transform("any"))
    reference = (records["ide"] == SWING) & leads

    limited = ~is_star & (records["nvhi"] > records["nvlo"])
    main = topology.buses[topology.buses["main"]].set_index("number")
    return pd.DataFrame(index=own.index).assign(
        role=np.select([reference, holds], ["reference", "pv"], "pq").astype(object),
        v_set_pu=v_set_pu.fillna(topology.solved_pu(numbers).where(reference, 1.0)),
        v_min_pu=records["nvlo"].where(limited, 0.0),
        v_max_pu=records["nvhi"].where(limited, np.inf),
        **{column: records[column].astype(str) for column in ("area", "zone", "owner")},
        name=records["name"].str.strip().mask(is_star, ""),
        kv=topology.kv(numbers),
        x=numbers.map(main["x"]),
        y=numbers.map(main["y"]),
    )
