"""PyPSA's storage units and stores, as units whose energy the repair keeps in range."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.pypsa.components import Components
from tcr.io.networks.pypsa.snapshots import hours_of, step_hours


def energy_columns(components: Components, kind: str) -> pd.DataFrame:
    """The columns of `tcr.model.storage` for the active components of this kind, by name.

    `unmodelled` names what bears on one's energy and has no column here. It then has no `max_mwh`, and is not moved.
    """
    table = components.active(kind)
    if kind == "StorageUnit":
        columns = {
            "min_mwh": 0.0,
            "max_mwh": components.size(kind, "p_nom")[table.index] * table["max_hours"],
            "initial_mwh": _initial_mwh(components, kind, "state_of_charge", "cyclic_state_of_charge"),
            "efficiency_in": components.series(kind, "efficiency_store").iloc[0],
            "efficiency_out": components.series(kind, "efficiency_dispatch").iloc[0],
        }
    else:
        size_mwh = components.size(kind, "e_nom")[table.index]
        columns = {
            "min_mwh": components.series(kind, "e_min_pu").iloc[0] * size_mwh,
            "max_mwh": components.series(kind, "e_max_pu").iloc[0] * size_mwh,
            "initial_mwh": _initial_mwh(components, kind, "e", "e_cyclic"),
            "efficiency_in": 1.0,
            "efficiency_out": 1.0,
        }
    energy = pd.DataFrame(columns, table.index).astype(float)
    unmodelled = _unmodelled(components, kind, energy)
    return energy.assign(max_mwh=energy["max_mwh"].where(unmodelled == ""), unmodelled=unmodelled)


def power_range(components: Components, kind: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Snapshots by names: the lowest and the highest output. Only its energy bounds a store."""
    names = components.active(kind).index
    if kind == "Store":
        return pd.DataFrame(-np.inf, components.snapshots, names), pd.DataFrame(np.inf, components.snapshots, names)
    size_mw = components.size(kind, "p_nom")[names]
    return components.series(kind, "p_min_pu") * size_mw, components.series(kind, "p_max_pu") * size_mw


def _initial_mwh(components: Components, kind: str, energy: str, cyclic: str) -> pd.Series:
    """A cyclic unit begins as it ends, which only a solved network tells."""
    table = components.active(kind)
    solved_mwh = components.varying(kind, energy)
    final_mwh = solved_mwh.iloc[-1].reindex(table.index, fill_value=0.0 if components.optimised else np.nan)
    return table[f"{energy}_initial"].astype(float).mask(table[cyclic].astype(bool), final_mwh)


def _unmodelled(components: Components, kind: str, energy: pd.DataFrame) -> pd.Series:
    def series(name: str) -> pd.DataFrame:
        return components.series(kind, name)

    table = components.active(kind)
    causes = {name: (series(name).fillna(0.0) != 0).any() for name in ("inflow", "standing_loss")}
    causes |= {name: series(name).notna().any() for name in ("state_of_charge_set", "e_set")}
    for name in ("efficiency_store", "efficiency_dispatch", "e_min_pu", "e_max_pu"):
        causes[f"a varying {name}"] = series(name).nunique() > 1
    efficiencies = energy[["efficiency_in", "efficiency_out"]]
    causes["an efficiency outside 0 to 1"] = ~((efficiencies > 0) & (efficiencies <= 1)).all(axis=1)
    causes["sign"] = table["sign"] != 1
    causes["having no size"] = ~(energy["max_mwh"] > energy["min_mwh"])
    causes["an unknown cyclic charge"] = energy["initial_mwh"].isna()
    constraints = components.static("GlobalConstraint")
    capped_carriers = constraints["carrier_attribute"][constraints["type"] == "operational_limit"]
    causes["operational_limit"] = table["carrier"].isin(capped_carriers)
    snapshot_h = hours_of(components) * min(step_hours(components.snapshots), 1.0)
    is_weighted_otherwise = not np.allclose(components.weightings["stores"], snapshot_h)
    causes["the snapshots' weightings"] = np.full(len(table), is_weighted_otherwise)
    marks = [np.asarray(marked, bool) for marked in causes.values()]
    return pd.Series(np.select(marks, list(causes), ""), table.index, object)
