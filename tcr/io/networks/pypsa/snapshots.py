"""How long a PyPSA network's snapshots last."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.io.networks.pypsa.components import Components

_HOUR = pd.Timedelta(hours=1)


def step_hours(snapshots: pd.Index) -> float:
    """The shortest time between two snapshots, or an hour where they do not tell."""
    if not isinstance(snapshots, pd.DatetimeIndex) or snapshots.nunique() < 2:
        return 1.0
    return float(np.diff(snapshots.unique().sort_values()).min() / _HOUR)


def hours_of(components: Components) -> Ints:
    """How many hourly intervals each snapshot fills: as many as it is weighted with, if they reach just to the next."""
    snapshots, weights = components.snapshots, components.weightings["objective"].to_numpy()
    single = np.ones(len(snapshots), int)
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) < 2:
        return single
    gaps_h = ((snapshots[1:] - snapshots[:-1]) / _HOUR).to_numpy()
    adjoin = (weights[:-1] == gaps_h).all() and weights[-1] <= 2 * gaps_h.max()
    return weights.astype(int) if adjoin and (weights % 1 == 0).all() and (weights >= 1).all() else single


def by_interval(components: Components, values: pd.DataFrame) -> pd.DataFrame:
    """A frame by snapshots, with a row for each hour of a long snapshot."""
    hours = hours_of(components)
    if (hours == 1).all():
        return values
    snapshot = np.repeat(np.arange(len(hours)), hours)
    hours_in = np.arange(len(snapshot)) - np.searchsorted(snapshot, snapshot)
    return values.iloc[snapshot].set_axis(values.index[snapshot] + hours_in * _HOUR)


def remark_on_weightings(components: Components) -> None:
    if not isinstance(components.snapshots, pd.DatetimeIndex):
        return
    interval_h = min(step_hours(components.snapshots), 1.0)
    if (hours_of(components) > 1).any():
        components.faults.warn("Each snapshot is repeated for as many hours as its weighting says.")
    elif not np.allclose(components.weightings["objective"], interval_h):
        what = f"Each snapshot counts as {interval_h * 60:g} minutes, whatever its weighting"
        components.faults.warn(f"{what}, so costs are not on the scale of PyPSA's objective.")
