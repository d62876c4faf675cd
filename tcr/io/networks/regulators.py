"""Marks the tap changers and switched shunts that a file sets to hold a voltage."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.model.network import Network

BAND = ["held_bus", "held_min_pu", "held_max_pu"]
# A band that lies wholly outside this is a placeholder, and no target.
PLAUSIBLE_PU = (0.8, 1.2)


class Regulating(NamedTuple):
    """Both tables have the columns of `BAND`, with a bus's id or any of its aliases.

    `taps` is by line, with its range as a `lowest_factor` and a `highest_factor` of its present ratio. `shunts` is by
    the file's id of each, with its `bus`, and how far it can go `down_mvar` and `up_mvar`.
    """

    taps: pd.DataFrame
    shunts: pd.DataFrame


def with_regulators(network: Network, regulating: Regulating, file: str) -> Network:
    """Of several shunts at one bus the ranges add up, and the first one's band counts."""
    if regulating.taps.empty and regulating.shunts.empty:
        return network
    faults = Faults(file)
    taps = _usable(network, regulating.taps[regulating.taps.index.isin(network.lines.index)], faults)
    shunts = _usable(network, regulating.shunts, faults)
    shunts = shunts.assign(bus=_bus_ids(network, shunts["bus"])).dropna(subset="bus")

    lines = network.lines.copy()
    tap = lines["tap"].loc[taps.index]
    lines.update(taps[BAND].assign(tap_min=tap * taps["lowest_factor"], tap_max=tap * taps["highest_factor"]))

    buses = network.buses.copy()
    by_bus = shunts.groupby("bus")
    room_mvar = by_bus[["down_mvar", "up_mvar"]].sum()
    shunt_mvar = buses["shunt_mvar"].loc[room_mvar.index]
    lowest_mvar = shunt_mvar - room_mvar["down_mvar"]
    highest_mvar = shunt_mvar + room_mvar["up_mvar"]
    buses.update(by_bus[BAND].first().assign(shunt_min_mvar=lowest_mvar, shunt_max_mvar=highest_mvar))

    names = taps.index.append(shunts.index)
    faults.note(names, [True] * len(names), "Under AC physics the margins allow for these to move and hold a voltage")
    return replace(network, lines=lines, buses=buses, notes=(*network.notes, *faults.notes))


def _usable(network: Network, table: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    table = table.assign(held_bus=_bus_ids(network, table["held_bus"]))
    has_band = table["held_min_pu"] <= table["held_max_pu"]
    is_plausible = (table["held_max_pu"] > PLAUSIBLE_PU[0]) & (table["held_min_pu"] < PLAUSIBLE_PU[1])
    is_usable = table["held_bus"].notna() & has_band & is_plausible
    faults.note(table.index, ~is_usable, "These regulate, but name no live bus or no plausible voltage, and stay still")
    return table[is_usable]


def _bus_ids(network: Network, names: pd.Series) -> pd.Series:
    ids = names.map(lambda name: network.bus_aliases.get(name, name)).astype(object)
    return ids.where(ids.isin(network.buses.index))
