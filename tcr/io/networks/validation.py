"""What every network must satisfy, whichever file it came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.model.network import DEFAULTS, Network

MAX_ROWS = 1_000_000
# Beyond this a number is a placeholder or a slip, and sums of such numbers lose the real ones.
LARGEST = 1e12

_MAY_BE_UNKNOWN = [
    *("cost_up", "cost_down"),
    *(column for defaults in DEFAULTS.values() for column, default in defaults.items() if default is np.nan),
]


def validate_tables(
    base_mva: float, buses: pd.DataFrame, lines: pd.DataFrame, units: pd.DataFrame, faults: Faults
) -> None:
    """Add to `faults` every problem of the tables that `assemble` takes."""
    if not 1e-6 <= base_mva <= 1e6:
        faults.add("base MVA", f"{base_mva:g} is not a usable base", "Give the positive base of the per-unit values.")
    if buses.empty:
        faults.add("buses", "there is no bus", "Give a network with at least one.")
    for kind, table in (("bus", buses), ("branch", lines), ("unit", units)):
        if len(table) > MAX_ROWS:
            faults.add(f"{kind} table", f"has {len(table):,} rows, over the limit of {MAX_ROWS:,}", "Reduce the grid.")
        faults.refuse(kind, table.index, table.index.duplicated(), "the id is used twice", "Give each its own.")
    for kind, table, end in (("branch", lines, "from_bus"), ("branch", lines, "to_bus"), ("unit", units, "bus")):
        unknown = ~table[end].isin(buses.index)
        what = f"its {end.replace('_', ' ')} is not among the buses"
        if unknown.any():
            named = table.index + " (bus " + table[end].astype(str) + ")"
            faults.refuse(kind, named, unknown, what, "Add or correct it.")
    _check_numbers("bus", buses, ["load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "v_set_pu"], faults)
    _check_numbers("branch", lines, ["r_pu", "x_pu", "g_pu", "b_pu", "tap", "shift_deg"], faults)
    excess = lines.filter(["g_excess_pu", "b_excess_pu"]).fillna(0.0)
    _check_numbers("branch", excess, list(excess), faults)
    _check_numbers("unit", units, ["p_mw", "q_mvar"], faults)
    costs = units.filter(["cost", "cost_up", "cost_down", "cost_q"]).astype(float).fillna(0.0)
    _check_numbers("unit", costs, list(costs), faults)
    _check_range("bus", buses, "v_min_pu", "v_max_pu", faults)
    _check_range("unit", units, "p_min_mw", "p_max_mw", faults)
    _check_range("unit", units, "q_min_mvar", "q_max_mvar", faults)

    held = (buses["role"] != "pq") & ((buses["v_set_pu"] < 0.5) | (buses["v_set_pu"] > 2))
    faults.refuse("bus", buses.index, held, "its voltage setpoint is outside 0.5 to 2 pu", "Give it per unit.")
    tap = (lines["tap"] < 0.01) | (lines["tap"] > 100)
    faults.refuse("branch", lines.index, tap, "its tap ratio is outside 0.01 to 100", "Give it per unit.")
    rating = ~(lines["rating_mw"] >= 0) | (lines.filter(["emergency_mw", "short_term_mw"]) < 0).any(axis=1)
    faults.refuse("branch", lines.index, rating, "its rating is negative or missing", "Give one, or 0 for unlimited.")


def validate_links(buses: pd.DataFrame, links: pd.DataFrame, faults: Faults) -> None:
    """Add to `faults` every problem of a table of links."""
    faults.refuse("link", links.index, links.index.duplicated(), "the id is used twice", "Give each its own.")
    unknown = ~(links["from_bus"].isin(buses.index) & links["to_bus"].isin(buses.index))
    faults.refuse("link", links.index, unknown, "one of its ends is not among the buses", "Add or correct it.")
    _check_numbers("link", links, list(links.columns.intersection(["p_mw", "efficiency", "loss_mw"])), faults)
    if "efficiency" in links:
        faults.refuse("link", links.index, links["efficiency"] == 0, "it loses all it carries", "Correct its losses.")


def validated(network: Network) -> Network:
    """A copy of a network whose tables its user may have edited, or an `InputError`.

    The copy also drops the topology that was cached before the edit.
    """
    faults = Faults("network")
    tables = {"bus": network.buses, "branch": network.lines, "unit": network.units, "link": network.links}
    for kind, table in tables.items():
        for column in table.columns[table.isna().any()].difference(_MAY_BE_UNKNOWN):
            faults.refuse(kind, table.index, table[column].isna(), f"{column} is missing", "Give its value.")
    faults.stop_if_any()
    buses, lines, units, links = (table.copy() for table in tables.values())
    ratios = ["emergency_ratio", "short_term_ratio", "from_end_ratio", "to_end_ratio"]
    unrated = (lines[["rating_mw", "emergency_mw", "short_term_mw"]] == 0).any(axis=1) | (lines[ratios] <= 0).any(
        axis=1
    )
    uncounted = (lines["circuits"] < 1) | (lines["circuits"] % 1 != 0)
    faults.refuse("branch", lines.index, uncounted, "circuits is not a whole number from 1", "Correct it.")
    faults.refuse("branch", lines.index, unrated, "its rating is zero", "Give one, or inf for unlimited.")
    prices = units[["cost_up", "cost_down", "cost_q", "ramp_mw_per_h"]]
    faults.refuse("unit", units.index, (prices < 0).any(axis=1), "a cost or its ramp is negative", "Give its size.")
    validate_tables(network.base_mva, buses, lines, units, faults)
    validate_links(buses, links, faults)
    faults.stop_if_any()
    return replace(network, buses=buses, lines=lines, units=units, links=links)


def _check_numbers(kind: str, table: pd.DataFrame, columns: list[str], faults: Faults) -> None:
    for column in columns:
        bad = ~(abs(table[column].to_numpy(float)) < LARGEST)
        faults.refuse(kind, table.index, bad, f"{column} is missing, infinite or absurdly large", "Give its value.")


def _check_range(kind: str, table: pd.DataFrame, low: str, high: str, faults: Faults) -> None:
    lowest, highest = table[low].to_numpy(float), table[high].to_numpy(float)
    bad = ~((lowest <= highest) & (lowest < np.inf) & (highest > -np.inf))
    faults.refuse(kind, table.index, bad, f"{low} is above {high}, or one is missing", "Correct the limits.")
