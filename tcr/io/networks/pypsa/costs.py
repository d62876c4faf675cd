"""What a PyPSA unit costs: c1 p + c2 p², with p before its `sign`. A storage unit charges for free."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.costs import FURTHEST_MW
from tcr.io.networks.pypsa.components import UNIT_KINDS, Components
from tcr.model import cost_curve
from tcr.model.network import OWN_UNITS


def generator_costs(components: Components) -> pd.DataFrame:
    """Snapshots by the active generators: c1, for each MWh injected."""
    return components.series("Generator", "marginal_cost") / components.active("Generator")["sign"].astype(float)


def cost_columns(components: Components, units: pd.DataFrame) -> pd.DataFrame:
    """By unit id: its `marginal_cost` and `cost_curve`, and as `cost` the size of their mean over its range.

    If the generators' costs are all zero, those are PyPSA's defaults and no prices.
    """
    faults = components.faults
    parts = [_of_kind(components, kind, units) for kind in UNIT_KINDS if len(components.active(kind))]
    n_generator = len(components.active("Generator"))
    if not n_generator or not parts[0]["cost"].any():
        return pd.DataFrame({"cost": np.nan}, units.index)
    columns = pd.concat(parts).reindex(units.index)
    varies = generator_costs(components).nunique() > 1
    faults.note(varies.index, varies, f"{OWN_UNITS}Under flat prices, a marginal cost that varies is averaged, for")
    faults.notes.append(f"{OWN_UNITS}Under flat prices, a unit's move costs its marginal cost, up and down alike.")
    faults.note(columns.index, columns["cost"] == 0, f"{OWN_UNITS}Units with a marginal cost of 0 move for nothing")
    return columns


def _of_kind(components: Components, kind: str, units: pd.DataFrame) -> pd.DataFrame:
    table = components.active(kind)
    own = units.loc[components.ids(kind)[table.index]]
    sign = table["sign"].to_numpy(float)
    linear = components.series(kind, "marginal_cost").mean().to_numpy() / sign
    slope = 2 * components.series(kind, "marginal_cost_quadratic").fillna(0.0).mean().to_numpy() / sign**2
    range_mw = own[["p_min_mw", "p_max_mw"]].replace([-np.inf, np.inf], np.nan)
    cost = abs(linear + slope * range_mw.mean(axis=1).fillna(0.0).to_numpy())
    low_mw, high_mw = own[["p_min_mw", "p_max_mw"]].clip(-FURTHEST_MW, FURTHEST_MW).to_numpy(float).T

    if kind == "StorageUnit":
        # Charging costs nothing.
        zero = np.zeros(len(table))
        output_mw = [np.minimum(low_mw, 0.0), zero, zero, np.maximum(high_mw, 0.0)]
        marginal_cost = [zero, zero, linear, linear + slope * output_mw[-1]]
        linear = zero
    else:
        output_mw = [low_mw, high_mw]
        marginal_cost = [slope * low_mw, slope * high_mw]
    curves = list(map(cost_curve.as_text, np.transpose(output_mw), np.transpose(marginal_cost)))
    return pd.DataFrame({"cost": cost, "marginal_cost": linear, "cost_curve": curves}, own.index)
