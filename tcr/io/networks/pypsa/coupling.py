"""What ties a PyPSA generator's snapshots together: budgets of energy, and ramps.

The repair knows only a ramp that is the same both ways. For anything else, each snapshot gets a range around the
network's own dispatch that is narrow enough for the constraint to hold whatever is done in the others.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.io.networks.pypsa.components import Components
from tcr.io.networks.pypsa.snapshots import step_hours


@dataclass(frozen=True, eq=False)
class Couplings:
    """By generator: its ramp for the repair, what else couples it, and snapshots by generators of the safe range."""

    ramp_mw_per_h: pd.Series
    coupled_by: pd.Series
    low_mw: pd.DataFrame
    high_mw: pd.DataFrame


def generator_couplings(
    components: Components, power_mw: pd.DataFrame, low_mw: pd.DataFrame, high_mw: pd.DataFrame
) -> Couplings:
    """The frames are snapshots by the active generators, before their `sign`."""
    table = components.active("Generator")
    ramp_mw_per_h, ramp_low_mw, ramp_high_mw, ramped = _ramps(components, power_mw, high_mw - low_mw)
    hours = components.weightings["generators"]
    most_mw = _within_budget(power_mw, low_mw, high_mw, table["e_sum_max"].astype(float), hours)
    least_mw = -_within_budget(-power_mw, -high_mw, -low_mw, -table["e_sum_min"].astype(float), hours)
    constraints = components.static("GlobalConstraint")
    capped_carriers = constraints["carrier_attribute"][constraints["type"] == "operational_limit"]
    shares_budget = table["carrier"].isin(capped_carriers)
    most_mw.loc[:, shares_budget] = least_mw.loc[:, shares_budget] = power_mw.loc[:, shares_budget]

    causes = {
        "operational_limit": shares_budget,
        "e_sum_max": (most_mw < high_mw).any(),
        "e_sum_min": (least_mw > low_mw).any(),
        "ramp_limit_up and ramp_limit_down": ramped,
    }
    coupled_by = pd.Series(np.select(list(causes.values()), list(causes), ""), table.index, object)
    safe_high_mw = np.minimum(most_mw, ramp_high_mw).clip(low_mw, high_mw)
    safe_low_mw = np.maximum(least_mw, ramp_low_mw).clip(low_mw, safe_high_mw)
    return Couplings(ramp_mw_per_h, coupled_by, safe_low_mw, safe_high_mw)


def _within_budget(
    power_mw: pd.DataFrame, low_mw: pd.DataFrame, high_mw: pd.DataFrame, budget_mwh: pd.Series, hours: pd.Series
) -> pd.DataFrame:
    """The highest outputs. The snapshots share spare energy by their headroom, and a lack by their footroom."""
    spare_mwh = budget_mwh - hours @ power_mw
    headroom_mw = (high_mw - power_mw).clip(lower=0.0)
    footroom_mw = (power_mw - low_mw).clip(lower=0.0)
    room_mw = headroom_mw.where(np.broadcast_to(spare_mwh >= 0, power_mw.shape), footroom_mw)
    room_mw = room_mw.replace(np.inf, 1.0)
    shared_mw = (room_mw * spare_mwh / (hours @ room_mw)).fillna(0.0)
    binds = hours @ high_mw > budget_mwh
    return high_mw.mask(np.broadcast_to(binds, power_mw.shape), power_mw + shared_mw)


def _ramps(
    components: Components, power_mw: pd.DataFrame, range_mw: pd.DataFrame
) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame, pd.Series]:
    """The ramps that the repair can hold, the lowest and highest outputs that hold the others, and who has those."""
    table = components.active("Generator")
    size_mw = components.size("Generator", "p_nom")[table.index]
    up_mw, down_mw = (components.series("Generator", f"ramp_limit_{way}") * size_mw for way in ("up", "down"))
    up_mw, down_mw = (limit_mw.where(limit_mw < size_mw, np.inf) for limit_mw in (up_mw, down_mw))

    before_mw = power_mw.shift()
    before_mw.iloc[0] = table.reindex(columns=["p_init"])["p_init"].astype(float)
    committable = table["committable"].astype(bool)
    starts = (before_mw == 0) & (power_mw > 0) & committable
    stops = (before_mw > 0) & (power_mw == 0) & committable
    start_mw, stop_mw = ((table[f"ramp_limit_{way}"] * size_mw).fillna(np.inf) for way in ("start_up", "shut_down"))
    up_mw = up_mw.mask(starts, start_mw, axis=1)
    down_mw = down_mw.mask(stops, stop_mw, axis=1)

    step_h = step_hours(components.snapshots)
    is_plain = (up_mw.min() == down_mw.max()) & (up_mw.max() == down_mw.min()) & (step_h <= 1)
    # Each of two neighbours may use half of what their step leaves. One that cannot move leaves it all to the other.
    movable = range_mw > 0
    movers = (movable.astype(int) + movable.shift(fill_value=False)).clip(lower=1)
    rise_mw, fall_mw = (
        (slack_mw / movers).fillna(np.inf)
        for slack_mw in (up_mw - power_mw + before_mw, down_mw + power_mw - before_mw)
    )
    # The repair holds a plain ramp itself, but for that from `p_init`.
    rise_mw.iloc[1:, is_plain.to_numpy()] = fall_mw.iloc[1:, is_plain.to_numpy()] = np.inf
    high_mw = power_mw + np.minimum(rise_mw, fall_mw.shift(-1, fill_value=np.inf))
    low_mw = power_mw - np.minimum(fall_mw, rise_mw.shift(-1, fill_value=np.inf))
    is_narrowed = ~is_plain & np.isfinite(np.minimum(rise_mw, fall_mw)).any()
    return (up_mw.min() / step_h).where(is_plain, np.inf), low_mw, high_mw, is_narrowed
