"""The transformer windings and switched shunts that hold a voltage."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.layouts import SHUNT_BLOCKS
from tcr.io.networks.psse.topology import Topology
from tcr.io.networks.psse.transformers import BUS_OF_WINDING, Transformers
from tcr.io.networks.regulators import BAND, Regulating

# COD of a winding, and MODSW of a shunt that holds a voltage in steps or smoothly.
_WINDING_HOLDS_VOLTAGE = 1
_SHUNT_HOLDS_VOLTAGE = (1, 2)
# COD of a winding that holds its Mvar or its MW. A negative one says that the control is off.
_WINDING_HOLDS_MVAR = 2
_WINDING_HOLDS_MW = (3, 5)


def read_regulators(
    case: Case,
    topology: Topology,
    transformers: Transformers,
    lines: pd.DataFrame,
    shunts: pd.DataFrame,
    faults: Faults,
) -> Regulating:
    """`lines` and `shunts` are the reader's own tables, which say which record each row came from."""
    main_buses = topology.buses[topology.buses["main"].astype(bool)]
    bus_of_number = dict(zip(main_buses["number"], main_buses.index, strict=True))
    windings = lines.reindex(columns=["place", "winding", "from_bus", "to_bus"])
    regulating = [winding for winding in BUS_OF_WINDING if (transformers.table[f"cod{winding}"] > 0).any()]
    taps = [_taps(transformers, windings, winding, bus_of_number) for winding in regulating]
    for winding in regulating:
        _add_flow_controls(transformers, windings, winding, faults)
    switched = shunts[shunts["table"] == "swshunt"]
    none = pd.DataFrame(columns=[*BAND, "lowest_factor", "highest_factor", "bus", "down_mvar", "up_mvar"], dtype=float)
    return Regulating(
        taps=pd.concat([part for part in taps if len(part)] or [none]),
        shunts=_shunts(case, switched, bus_of_number, faults) if len(switched) else none,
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


def _add_flow_controls(transformers: Transformers, windings: pd.DataFrame, winding: int, faults: Faults) -> None:
    """A winding that holds a flow moves between RMI and RMA."""
    records = _records(transformers.table, windings[windings["winding"] == winding])
    mode, low, high, angle = (records[f"{name}{winding}"] for name in ("cod", "rmi", "rma", "ang"))
    can_move = (high > low) & (records["stat"] != 0)
    within = {"low": np.fmin(low, angle), "high": np.fmax(high, angle)}
    holds_mw = can_move & mode.isin(_WINDING_HOLDS_MW)
    faults.unmodelled("regulating-shifter", records.index, holds_mw, acts=("lines", "shift_deg"), **within)
    faults.unmodelled("mvar-control", records.index, can_move & (mode == _WINDING_HOLDS_MVAR))


def _shunts(case: Case, switched: pd.DataFrame, bus_of_number: dict, faults: Faults) -> pd.DataFrame:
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
    holds_mvar = records["modsw"] > max(_SHUNT_HOLDS_VOLTAGE)
    within = {"low": -shunts["down_mvar"], "high": shunts["up_mvar"], "elements": shunts["bus"]}
    faults.unmodelled("mvar-control", shunts.index, holds_mvar, acts=("buses", "shunt_mvar"), **within)
    return shunts[records["modsw"].isin(_SHUNT_HOLDS_VOLTAGE)]
