"""The transformer windings and switched shunts that hold a voltage."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.layouts import SHUNT_BLOCKS
from tcr.io.networks.psse.topology import Topology
from tcr.io.networks.psse.transformers import BUS_OF_WINDING, Transformers
from tcr.io.networks.regulators import Regulating

# COD of a winding, and MODSW of a shunt that holds a voltage in steps or smoothly.
_WINDING_HOLDS_VOLTAGE = 1
_SHUNT_HOLDS_VOLTAGE = (1, 2)


def read_regulators(
    case: Case, topology: Topology, transformers: Transformers, lines: pd.DataFrame, shunts: pd.DataFrame
) -> Regulating:
    """`lines` and `shunts` are the reader's own tables, which say which record each row came from."""
    main_buses = topology.buses[topology.buses["main"].astype(bool)]
    bus_of_number = dict(zip(main_buses["number"], main_buses.index, strict=True))
    windings = lines.reindex(columns=["place", "winding", "from_bus", "to_bus"])
    taps = [_taps(transformers, windings, winding, bus_of_number) for winding in BUS_OF_WINDING]
    switched = shunts[shunts["table"] == "swshunt"]
    return Regulating(
        pd.concat([part for part in taps if len(part)] or taps[:1]), _shunts(case, switched, bus_of_number)
    )


def _records(table: pd.DataFrame, elements: pd.DataFrame) -> pd.DataFrame:
    """The record of each element, by the element's id."""
    row_of_place = {place: row for row, place in enumerate(table["place"])}
    return table.iloc[[row_of_place[place] for place in elements["place"]]].set_axis(elements.index)


def _taps(transformers: Transformers, windings: pd.DataFrame, winding: int, bus_of_number: dict) -> pd.DataFrame:
    own = windings[windings["winding"] == winding]
    lowest_ratio, highest_ratio = transformers.ratio_range(winding)
    ratio = transformers.ratio(winding)
    table = transformers.table.assign(lowest_factor=lowest_ratio / ratio, highest_factor=highest_ratio / ratio)
    records = _records(table, own)
    held_number = records[f"cont{winding}"]
    held_bus = held_number.map(bus_of_number)
    for number_column, end in ((BUS_OF_WINDING[winding], "from_bus"), ("jbus", "to_bus")):
        # Of a bus that switches split, it is the part that the transformer is on.
        is_at_end = (held_number == records[number_column]) & ((end == "from_bus") | (records["kbus"] == 0))
        held_bus = held_bus.astype(object).mask(is_at_end, own[end])
    taps = records[["lowest_factor", "highest_factor"]].assign(
        held_bus=held_bus, held_min_pu=records[f"vmi{winding}"], held_max_pu=records[f"vma{winding}"]
    )
    return taps[(records[f"cod{winding}"] == _WINDING_HOLDS_VOLTAGE) & (held_number != 0)]


def _shunts(case: Case, switched: pd.DataFrame, bus_of_number: dict) -> pd.DataFrame:
    """Each block has N steps of B Mvar. Reactors and capacitors are never in together."""
    records = _records(case["swshunt"], switched)
    block_mvar = np.array([records[f"s{k}"] * records[f"n{k}"] * records[f"b{k}"] for k in SHUNT_BLOCKS], float)
    is_local = (records["swreg"] == 0) | (records["swreg"] == records["ibus"])
    shunts = switched[["bus"]].assign(
        held_bus=switched["bus"].where(is_local, records["swreg"].map(bus_of_number)),
        held_min_pu=records["vswlo"],
        held_max_pu=records["vswhi"],
        down_mvar=(records["binit"] - block_mvar.clip(max=0).sum(axis=0)).clip(lower=0),
        up_mvar=(block_mvar.clip(min=0).sum(axis=0) - records["binit"]).clip(lower=0),
    )
    return shunts[records["modsw"].isin(_SHUNT_HOLDS_VOLTAGE)]
