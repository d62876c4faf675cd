"""The storage table: the units that hold energy, and how much."""

from __future__ import annotations

from dataclasses import replace

from tcr.io.study.ids import Ids
from tcr.io.study.rows import Rows, Table
from tcr.model import storage
from tcr.model.network import STORAGE, WARNING, Network
from tcr.names import counted, listed


def check_storage(rows: Rows, network: Network) -> Table:
    """Every column filled."""
    Ids("unit", network.units.index, "the study that is in service").replace(rows, "unit")
    rows.fill("min_mwh", 0.0)
    for name in ("efficiency_in", "efficiency_out"):
        rows.fill(name, 1.0)
        rows.flag(rows.frame[name] == 0, name, "is no efficiency", "Give a share above 0, such as 0.9.")
    rows.flag_crossed("min_mwh", "max_mwh", "unit")
    frame = rows.frame
    is_outside = (frame["initial_mwh"] < frame["min_mwh"]) | (frame["initial_mwh"] > frame["max_mwh"])
    is_outside &= frame["min_mwh"] <= frame["max_mwh"]
    rows.flag(is_outside, "initial_mwh", "is not between min_mwh and max_mwh", "Give it in MWh, within that range.")
    rows.sort_and_merge_duplicates()

    units = network.units.loc[rows.frame["unit"].astype(object)]
    rows.notes.append(counted(len(units), "store"))
    if len(never_charging := units.index[units["p_min_mw"] >= 0]):
        rows.warnings.append(f"with no p_min_mw below zero, these never charge: {listed(never_charging)}")
    return rows.finish()


def with_storage(network: Network, table: Table | None) -> Network:
    """The table's figures replace any that the network file gives.

    A store makes no curative moves, since nothing says how long it would have to keep one up.
    """
    units = network.units.copy()
    if table is not None:
        listed_units = table.frame["unit"].to_numpy(object)
        units.loc[listed_units, list(storage.COLUMNS)] = table.frame[list(storage.COLUMNS)].to_numpy(float)
        units.loc[listed_units, "coupled_by"] = STORAGE
    is_store = units["max_mwh"].notna()
    if not is_store.any():
        return network
    notes = network.notes
    if len(curative := units.index[is_store & (units["curative_mw"] > 0)]):
        notes += (f"{WARNING}Storage makes no curative moves, so curative_mw is taken as 0 for {listed(curative)}.",)
    units.loc[is_store, "curative_mw"] = 0.0
    return replace(network, units=units, notes=notes)
