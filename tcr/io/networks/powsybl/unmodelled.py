"""The regulating shifters, load models and controls of Mvar in a pypowsybl network, which the flow leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.io.networks.devices import EXTREME_PU, add_dependent_loads
from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import TERMS, completed, current_as_mva
from tcr.io.networks.powsybl.document import SIDES, Document


def add_shifters(model: Any, lines: pd.DataFrame, bus_kv: pd.Series, faults: Faults) -> None:
    """A limiter never acts if its current lies above every limit of its own transformer."""
    changers = model.get_phase_tap_changers(attributes=["side", "regulating", "regulation_mode", "regulation_value"])
    changers = changers[changers["regulating"].astype(bool)]
    if changers.empty:
        return
    winding = changers["side"].map({SIDES[leg]: int(leg) for leg in "123"}).fillna(0)
    line_of = dict(zip(zip(lines["from_owner"], lines["winding"], strict=True), lines.index, strict=True))
    ids = [line_of.get(owner, line_of.get((owner[0], 0))) for owner in zip(changers.index, winding, strict=True)]
    own = lines.reindex(ids)

    lowest_kv = np.fmin(*(bus_kv.reindex(own[end]).to_numpy(float) for end in ("from_bus", "to_bus")))
    acts_at_mva = current_as_mva(changers["regulation_value"] / 1000, lowest_kv)
    highest_mva = completed(own[TERMS].replace(0.0, np.inf).to_numpy(float)).max(axis=1)
    is_idle = (changers["regulation_mode"] == "CURRENT_LIMITER").to_numpy() & (acts_at_mva >= highest_mva)
    can_turn = own["shift_max_deg"] > own["shift_min_deg"]
    within = {"low": own["shift_min_deg"], "high": own["shift_max_deg"]}
    faults.unmodelled("regulating-shifter", own.index, can_turn & ~is_idle, acts=("lines", "shift_deg"), **within)


def add_controls(document: Document, units: pd.DataFrame, faults: Faults) -> None:
    faults.unmodelled("secondary-voltage-control", pd.Index(document.control_zones))
    own = units[units.index.isin(document.remote_mvar) & units["v_set_pu"].isna()]
    within = {"low": own["q_min_mvar"] - own["q_mvar"], "high": own["q_max_mvar"] - own["q_mvar"]}
    faults.unmodelled("mvar-control", own.index, acts=("units", "shunt_mvar"), **within)


def add_load_models(document: Document, loads: pd.DataFrame, faults: Faults) -> None:
    own = loads[loads.index.isin(list(document.load_models))]
    if own.empty:
        return
    extra_mw, extra_mvar = (
        own[[column]].to_numpy(float) * [_share_drawn(document.load_models[name], power) - 1 for name in own.index]
        for column, power in (("load_mw", "p"), ("load_mvar", "q"))
    )
    add_dependent_loads(faults, own.index, extra_mw, extra_mvar)


def _share_drawn(model: dict[str, float], power: str) -> Floats:
    """At each of `EXTREME_PU`: v^n for an exponential model, and c0 + c1 v + c2 v² for a ZIP one."""
    if f"n{power}" in model:
        return np.asarray(EXTREME_PU ** model[f"n{power}"])
    return np.asarray(sum(model[f"c{order}{power}"] * EXTREME_PU**order for order in range(3)))
