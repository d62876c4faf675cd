"""The last step of every reader: check the tables, merge joined buses, and say how the network was understood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.io.networks.costs import DEFAULT_COST
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.limits import TERMS, completed
from tcr.io.networks.switchgear import with_switchgear
from tcr.io.networks.validation import validate_links, validate_tables
from tcr.model.network import DEFAULTS, OWN_UNITS, UNPRICED, Network
from tcr.model.switchgear import TIE_REACTANCE_PU

_BUS_COLUMNS = ["role", "load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "v_set_pu", "v_min_pu", "v_max_pu"]
_LINE_COLUMNS = [
    *("from_bus", "to_bus", "r_pu", "x_pu", "g_pu", "b_pu", "tap", "shift_deg"),
    *("rating_mw", "emergency_ratio", "in_service"),
]
_UNIT_COLUMNS = [
    *("bus", "p_mw", "q_mvar", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"),
    *("cost_up", "cost_down", "cost_q", "ramp_mw_per_h"),
]
_LINK_COLUMNS = ["from_bus", "to_bus", "p_mw"]


def assemble(
    base_mva: float,
    buses: pd.DataFrame,
    lines: pd.DataFrame,
    units: pd.DataFrame,
    faults: Faults,
    joined: Sequence[tuple[str, str]] = (),
    *,
    links: pd.DataFrame | None = None,
    loads: pd.DataFrame | None = None,
    switches: pd.DataFrame | None = None,
    nodes: pd.DataFrame | None = None,
    priced: bool = True,
    shunts_in_dc: bool = True,
) -> Network:
    """Build the network from a reader's tables.

    They are as in `Network`, with these differences. Lines have their rates A, B and C as `TERMS`, with 0 or inf for
    none. Units have a `cost` for either direction, which `cost_up` and `cost_down` override, and a `cost_q`, each NaN
    where the file has none. Unless `priced`, a unit with no cost is left without one. If units have a `slack_rank`, an
    island with no reference bus takes that of its highest unit. `joined` pairs buses that are one node.

    A closed one of `switches` does too, and stays known by its id. Its `from_node` and `to_node` are buses, or else
    `nodes` within buses. An element on such a node names it in the column that `TERMINALS` gives.
    """
    validate_tables(base_mva, buses, lines, units, faults)
    if links is not None:
        validate_links(buses, links, faults)
    faults.stop_if_any()
    lines = _with_ratings(_completed(lines, "lines"), faults)
    units = _with_costs(units, faults) if priced else _with_given_costs(units, faults)
    lines, ties = _without_zero_reactance(lines, faults)
    network = Network(
        float(base_mva),
        _completed(buses, "buses")[[*_BUS_COLUMNS, *DEFAULTS["buses"]]].rename_axis("bus"),
        lines[[*_LINE_COLUMNS, *DEFAULTS["lines"]]].astype({"circuits": int}).rename_axis("line"),
        _completed(units, "units")[[*_UNIT_COLUMNS, *DEFAULTS["units"]]].rename_axis("unit"),
    )
    if links is not None and len(links):
        links = _completed(links, "links")[[*_LINK_COLUMNS, *DEFAULTS["links"]]]
        network = replace(network, links=links.rename_axis("link"))
    tied = zip(ties["from_bus"], ties["to_bus"], strict=True)
    network = _merged(network, [*_closed_between_buses(switches, nodes), *joined, *tied], faults)
    network = replace(network, shunts_in_dc=shunts_in_dc)
    if loads is not None:
        at_bus = loads["bus"].map(lambda bus: network.bus_aliases.get(bus, bus))
        network = replace(network, loads=at_bus.astype(object).to_frame().rename_axis("load"))
    if switches is not None and len(switches):
        tables = {"buses": buses, "lines": lines, "units": units, "links": links, "loads": loads}
        network = with_switchgear(network, tables, _with_ties(switches, joined, ties), nodes)
    if "slack_rank" in units:
        network = _with_references(network, units["slack_rank"], faults)
    _describe(network, faults)
    unmodelled = pd.concat(faults.devices, ignore_index=True) if faults.devices else None
    return replace(network, notes=tuple(dict.fromkeys(faults.notes)), unmodelled=unmodelled)


def _closed_between_buses(switches: pd.DataFrame | None, nodes: pd.DataFrame | None) -> list[tuple[str, str]]:
    if switches is None:
        return []
    joining = switches[switches["closed"] & ~switches["from_node"].isin([] if nodes is None else nodes.index)]
    return list(zip(joining["from_node"], joining["to_node"], strict=True))


def _with_ties(switches: pd.DataFrame, joined: Sequence[tuple[str, str]], ties: pd.DataFrame) -> pd.DataFrame:
    """Whatever else merges buses is a closed switch too, or a bus would fall apart once a switch is named."""
    sides = ties.reindex(columns=["from_node", "to_node"]).astype(object)
    sides = sides.where(sides.notna(), ties[["from_bus", "to_bus"]].to_numpy())
    pairs = pd.DataFrame(list(joined), [" - ".join(pair) for pair in joined], ["from_node", "to_node"])
    more = [part.assign(closed=True) for part in (sides, pairs[~pairs.index.duplicated()]) if len(part)]
    return pd.concat([switches[["from_node", "to_node", "closed"]], *more])


def _completed(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table with the default wherever a reader gave no value for an optional column."""
    filled: dict[str, np.ndarray] = {}
    for column, default in DEFAULTS[name].items():
        if column == "regulates":
            filled[column] = table[column].to_numpy().astype(bool) if column in table else filled["holds_voltage"]
        elif column != "short_term_ratio":
            filled[column] = values = np.full(len(table), default, object if isinstance(default, str) else None)
            if column in table:
                given = table[column].to_numpy()
                values[pd.notna(given)] = given[pd.notna(given)]
    others = {column: table[column].array for column in table.columns.difference(list(filled), sort=False)}
    return pd.DataFrame(others | filled, table.index)


def _with_ratings(lines: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Rates B and C become ratios to rate A, so that they follow the weather with it. With no rate A they are caps."""
    limits_mw = completed(lines[TERMS].replace(0.0, np.inf).to_numpy(float))
    rating_mw, emergency_mw, short_term_mw = limits_mw.T
    rated, live = np.isfinite(rating_mw), lines["in_service"].to_numpy(bool)
    faults.note(lines.index, live & np.isinf(emergency_mw), "Branches with no rating are unlimited")
    after_only = live & ~rated & np.isfinite(emergency_mw)
    faults.note(lines.index, after_only, "Branches with only an emergency rating are limited only after an outage")
    falling = live & rated & ((emergency_mw < rating_mw) | (short_term_mw < emergency_mw))
    faults.note(lines.index, falling, "A rating for a shorter time is lower than one for a longer, and is kept so, on")
    divisor_mw = np.where(rated, rating_mw, 1.0)
    return lines.assign(
        rating_mw=rating_mw,
        emergency_ratio=np.where(rated, emergency_mw / divisor_mw, 1.0),
        short_term_ratio=np.where(rated, short_term_mw / divisor_mw, 1.0),
        emergency_mw=np.where(rated, lines["terminal_mw"], emergency_mw),
        short_term_mw=np.where(rated, lines["terminal_mw"], short_term_mw),
    )


def _with_given_costs(units: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    movable = units["p_max_mw"] > units["p_min_mw"]
    faults.note(units.index, units["cost"].isna() & movable, UNPRICED)
    cost = units["cost"].astype(float)
    return units.assign(cost_up=cost, cost_down=cost, cost_q=units["cost_q"].fillna(DEFAULT_COST), ramp_mw_per_h=np.inf)


def _with_costs(units: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    stated = units.reindex(columns=["cost_up", "cost_down"]).astype(float)
    faults.note(units.index, stated.notna().any(axis=1), f"{OWN_UNITS}Their own redispatch prices hold for")
    cost = stated.max(axis=1).where(stated.notna().all(axis=1), units["cost"])
    cost = cost if (cost > 0).any() else cost * np.nan
    movable = units["p_max_mw"] > units["p_min_mw"]
    if cost.notna().any():
        faults.notes.append(f"{OWN_UNITS}A unit's move costs the mean slope of its cost curve, up and down alike.")
    # Beside priced units, a cheap default would send every move to the units of which least is known.
    default = DEFAULT_COST if cost.isna().all() else cost.max()
    faults.note(units.index, cost.isna() & movable, f"{OWN_UNITS}Units with no cost move at {default:g} a MWh")
    faults.note(units.index, (cost == 0) & movable, f"{OWN_UNITS}Units with a flat cost curve move for nothing")
    cost = cost.fillna(default)
    prices = {name: stated[name].fillna(cost) for name in stated} | {"cost_q": units["cost_q"].fillna(DEFAULT_COST)}
    return units.assign(**prices, ramp_mw_per_h=np.inf)


def _without_zero_reactance(lines: pd.DataFrame, faults: Faults) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A bare tie merges its buses. Any other keeps its row, since merging would lose its rating, losses or tap."""
    zero = lines["x_pu"].abs() < TIE_REACTANCE_PU  # an open one too, since switching may close it
    if not zero.any():
        return lines, lines.iloc[:0]
    bare = zero & lines["in_service"] & np.isinf(lines[TERMS]).all(axis=1)
    bare &= (lines["tap"] == 1) & (lines["element"] == "")
    bare &= (lines[["r_pu", "x_pu", "g_pu", "b_pu", "b_excess_pu", "shift_deg"]] == 0).all(axis=1)
    faults.note(lines.index, bare, "Unrated branches with no impedance merge their buses and are left out")
    tied = f"Branches with no reactance tie their buses through {TIE_REACTANCE_PU:g} pu, so their flow still counts"
    faults.note(lines.index, zero & ~bare & lines["in_service"], tied)
    return lines.assign(x_pu=lines["x_pu"].mask(zero, TIE_REACTANCE_PU))[~bare], lines[bare]


def _merged(network: Network, pairs: list[tuple[str, str]], faults: Faults) -> Network:
    """Each group of joined buses becomes its reference bus, else its first PV bus, else its first."""
    if not pairs:
        return network
    buses = network.buses
    ends = tuple(buses.index.get_indexer(list(end)) for end in zip(*pairs, strict=True))
    group = connected_components(sp.coo_array((np.ones(len(pairs)), ends), shape=(len(buses),) * 2), directed=False)[1]
    order = np.lexsort((buses["role"] != "pv", buses["role"] != "reference", group))
    target = pd.Series(buses.index[order[np.unique(group[order], return_index=True)[1]][group]], buses.index)
    stays = target == target.index
    overruled = (buses["role"] != "pq") & (buses["v_set_pu"] != buses["v_set_pu"][target].to_numpy())
    faults.note(buses.index, overruled, "These buses take the voltage setpoint of the bus they are merged into")
    sums = dict.fromkeys(["load_mw", "load_mvar", "shunt_mw", "shunt_mvar"], "sum")
    combined = buses.groupby(target).agg(sums | {"v_min_pu": "max", "v_max_pu": "min"})
    buses = buses[stays].assign(**{name: combined[name] for name in combined})
    crossed = buses["v_min_pu"] > buses["v_max_pu"]
    faults.refuse("bus", buses.index, crossed, "its voltage limits exclude those of a bus joined to it", "Widen them.")
    faults.stop_if_any()
    aliases = dict(target[~stays])
    if aliases:
        faults.notes.append(f"Joined buses are merged: {listed(f'{old} into {new}' for old, new in aliases.items())}.")
    lines, links = (
        table.assign(from_bus=table["from_bus"].map(target), to_bus=table["to_bus"].map(target))
        for table in (network.lines, network.links)
    )
    units = network.units.assign(bus=network.units["bus"].map(target))
    return Network(network.base_mva, buses, lines, units, aliases, links=links if len(links) else network.links)


def _with_references(network: Network, rank: pd.Series, faults: Faults) -> Network:
    buses, island = network.buses, network.island
    ranked = network.unit_index[np.argsort(-rank.to_numpy(float), kind="stable")]
    best = ranked[np.unique(island[ranked], return_index=True)[1]]
    lacking = ~np.isin(island[best], island[buses["role"] == "reference"])
    chosen = np.isin(np.arange(len(buses)), best[lacking])
    faults.note(buses.index, chosen, "Where the file names no slack, these buses take up an island's mismatch")
    return replace(network, buses=buses.assign(role=buses["role"].mask(chosen, "reference")))


def _describe(network: Network, faults: Faults) -> None:
    buses, lines, island = network.buses, network.lines, network.island
    faults.note(lines.index, ~network.live, "Branches out of service carry nothing")
    faults.note(lines.index, network.live & (lines["x_pu"] < 0), "Negative reactances keep their sign")
    in_dc = "in a DC study a loads table must include" if network.shunts_in_dc else "a DC study leaves out"
    shunts = f"Shunts draw {buses['shunt_mw'].sum():g} MW, which {in_dc}, at buses"
    faults.note(buses.index, buses["shunt_mw"] != 0, shunts)
    links = network.links
    beyond = (links["p_mw"] < links["min_mw"] - 1e-6) | (links["p_mw"] > links["max_mw"] + 1e-6)
    faults.note(links.index, beyond, "Links that are scheduled outside their own range keep that schedule")
    is_reference = (buses["role"] == "reference").to_numpy()
    chosen = np.isin(np.arange(len(buses)), network.references)
    if len(network.references) > 1:
        faults.note(buses.index, chosen, f"There are {chosen.sum()} islands, each balanced by itself, around buses")
    alone = np.bincount(island)[island] == 1
    faults.note(buses.index, chosen & ~is_reference & ~alone, "Where an island has no reference bus, these serve")
    faults.note(buses.index, is_reference & ~chosen, "An island has one reference bus, so these only hold a voltage")
    cut_off = ~np.isin(island, island[network.unit_index]) & ~np.isin(island, island[is_reference])
    cut_off &= ~np.isin(island, island[network.link_injection.indices])
    cut_off &= (buses["load_mw"] != 0).to_numpy()
    load_mw = buses["load_mw"][cut_off].sum()
    faults.note(buses.index, cut_off, f"{load_mw:g} MW of load is cut off from all the file's units, at buses")
