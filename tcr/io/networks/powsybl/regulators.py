"""The ratio tap changers and shunts that hold a voltage. A dead-band is the whole width of the band, in kV."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.powsybl import tables
from tcr.io.networks.powsybl.document import SIDES
from tcr.io.networks.powsybl.topology import Topology
from tcr.io.networks.regulators import Regulating


def read_regulators(model: Any, topology: Topology, branches: pd.DataFrame) -> Regulating:
    return Regulating(_taps(model, topology, branches), _shunts(model, topology))


def _band(table: pd.DataFrame, topology: Topology) -> dict[str, pd.Series]:
    held_bus = table["regulating_bus_id"].map(topology.names)
    kv = held_bus.map(topology.buses["kv"]).astype(float)
    half_band_kv = table["target_deadband"].astype(float).fillna(0.0) / 2
    return {
        "held_bus": held_bus,
        "held_min_pu": (table["target_kv"] - half_band_kv) / kv,
        "held_max_pu": (table["target_kv"] + half_band_kv) / kv,
    }


def _taps(model: Any, topology: Topology, branches: pd.DataFrame) -> pd.DataFrame:
    """The library's rho multiplies where a line's tap divides."""
    changers = tables.holding_voltage(model, "ratio_tap_changers", ["side", "tap"])
    steps = model.get_ratio_tap_changer_steps(attributes=["side", "rho"]).reset_index()
    rho_range = steps.groupby(["id", "side"])["rho"].agg(["min", "max"])
    rho_range = rho_range.reindex(list(zip(changers.index, changers["side"], strict=True)))
    saved_steps = list(zip(changers.index, changers["side"], changers["tap"], strict=True))
    saved_rho = steps.set_index(["id", "side", "position"])["rho"].reindex(saved_steps).to_numpy(float)

    line_of = dict(zip(zip(branches["from_owner"], branches["winding"], strict=True), branches.index, strict=True))
    winding_of_side = {SIDES[leg]: int(leg) for leg in "123"}
    lines = [
        line_of.get((name, winding_of_side.get(side, 0)), line_of.get((name, 0)))
        for name, side in changers["side"].items()
    ]
    taps = changers.set_axis(pd.Index(lines, dtype=object))
    return pd.DataFrame(_band(taps, topology)).assign(
        lowest_factor=saved_rho / rho_range["max"].to_numpy(float),
        highest_factor=saved_rho / rho_range["min"].to_numpy(float),
    )


def _shunts(model: Any, topology: Topology) -> pd.DataFrame:
    shunts = tables.holding_voltage(model, "shunt_compensators", [*tables.PLACE, "b"])
    linear = model.get_linear_shunt_compensator_sections()
    stepped_siemens = model.get_non_linear_shunt_compensator_sections()["b"].groupby(level=0)
    all_in_siemens = linear["b_per_section"] * linear["max_section_count"]
    lowest_siemens = np.fmin(all_in_siemens.reindex(shunts.index), stepped_siemens.min().reindex(shunts.index))
    highest_siemens = np.fmax(all_in_siemens.reindex(shunts.index), stepped_siemens.max().reindex(shunts.index))
    squared_kv = topology.kv(shunts["voltage_level_id"]) ** 2
    table = pd.DataFrame(_band(shunts, topology)).assign(
        bus=shunts["bus_id"].map(topology.names),
        down_mvar=(shunts["b"] - np.minimum(lowest_siemens, 0.0)) * squared_kv,
        up_mvar=(np.maximum(highest_siemens, 0.0) - shunts["b"]) * squared_kv,
    )
    return table[shunts["connected"].astype(bool)]
