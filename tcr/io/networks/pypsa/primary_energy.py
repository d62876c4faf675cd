"""PyPSA's global limits on primary energy, such as a cap on CO2.

Its other global constraints bound what is built, or are held by `generator_couplings`.
"""

from __future__ import annotations

import pandas as pd

from tcr.io.networks.pypsa.components import Components

# The signs with which more of what a constraint sums may break it.
_SIGNS = {"<=": (1, 1), ">=": (-1, -1), "==": (-1, 1)}


def add_primary_energy_limits(components: Components) -> None:
    """A MWh counts its carrier's attribute over its generator's efficiency."""
    constraints = components.static("GlobalConstraint")
    generators, carriers = components.active("Generator"), components.static("Carrier")
    for name, limit in constraints[constraints["type"] == "primary_energy"].iterrows():
        by_carrier = carriers.reindex(columns=[limit["carrier_attribute"]]).iloc[:, 0]
        per_mwh_of_fuel = generators["carrier"].map(by_carrier).astype(float).fillna(0.0)
        per_mwh = per_mwh_of_fuel / components.series("Generator", "efficiency")
        low_mw, high_mw = components.available("Generator")
        most = (components.weightings["generators"] @ per_mwh.mul(high_mw.where(per_mwh > 0, low_mw))).sum()
        is_sized = not generators["p_nom_extendable"].any() or components.optimised
        if limit["sense"] == "<=" and is_sized and most <= limit["constant"]:
            continue

        ends = pd.concat([sign * per_mwh / generators["sign"] for sign in _SIGNS.get(limit["sense"], (-1, 1))])
        components.faults.unmodelled(
            "primary-energy-limit",
            pd.Index([name] * len(generators)),
            per_mwh_of_fuel != 0,
            acts=("units", "p_mw"),
            low=ends.min(),
            high=ends.max(),
            elements=components.ids("Generator")[generators.index],
        )
