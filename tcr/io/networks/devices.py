"""How far the devices that several formats have may take a flow from the model's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.arrays import Floats
from tcr.io.networks.faults import Faults
from tcr.model.unmodelled.devices import VOLTAGE_SWING_PU

# The low and the high voltage at which a load is tried.
EXTREME_PU = np.array([1 - VOLTAGE_SWING_PU, 1 + VOLTAGE_SWING_PU])

# A capability curve's points in order: the MW, the least Mvar and the most.
Curve = Annotated[Floats, "n_point 3"]


def add_remote_control(faults: Faults, units: pd.Index, is_remote: ArrayLike) -> None:
    """Such a unit holds its own bus here. To hold the other, it may need any voltage there."""
    swing_pu = VOLTAGE_SWING_PU
    faults.unmodelled(
        "remote-voltage-control", units, is_remote, acts=("units", "v_set_pu"), low=-swing_pu, high=swing_pu
    )


def add_dependent_loads(
    faults: Faults,
    loads: pd.Index,
    extra_mw: Annotated[Floats, "n_load 2"],
    extra_mvar: Annotated[Floats, "n_load 2"],
) -> None:
    """Each draws that much more than is modelled, at each of `EXTREME_PU`."""
    for quantity, extra in (("load_mw", extra_mw), ("shunt_mvar", -extra_mvar)):
        depends = ~np.isclose(extra, 0.0).all(axis=1)
        low, high = extra.T
        faults.unmodelled("voltage-dependent-load", loads, depends, acts=("loads", quantity), low=low, high=high)


def add_fixed_link(faults: Faults, kind: str, links: pd.Index, where: ArrayLike = True) -> None:
    """What is not modelled of these links matters only if they are moved, either way."""
    faults.unmodelled(kind, links, where, acts=("links", "link_mw"), low=-1.0, high=1.0)


def within_curves(units: pd.DataFrame, curves: Mapping[str, Curve], faults: Faults) -> pd.DataFrame:
    """The units, each with the Mvar range that its curve allows at every output. `v_set_pu` says which hold a voltage.

    At its limit, a unit may then give more than the model says. If no range is left, that at `p_mw` holds.
    """
    curves = {name: curve for name, curve in curves.items() if name in units.index and len(curve)}
    if not curves or units.index.has_duplicates:
        return units
    ids = pd.Index(list(curves), dtype=object)
    own = units.loc[ids]
    outputs_mw = own[["p_mw", "p_min_mw", "p_max_mw"]].to_numpy(float)
    spans = np.array([_span(curve, *mw) for curve, mw in zip(curves.values(), outputs_mw, strict=True)])
    (min_now, min_lowest, min_highest), (max_now, max_lowest, max_highest) = spans.transpose(1, 2, 0)

    is_flat = np.isclose(min_lowest, min_highest) & np.isclose(max_lowest, max_highest)
    has_range = is_flat | (min_highest < max_lowest)
    q_min = np.where(has_range, min_highest, min_now)
    q_max = np.where(has_range, max_lowest, max_now)
    # A unit that holds no voltage keeps the Mvar that the file gives it.
    holds = own["v_set_pu"].notna().to_numpy()
    kept_mvar = np.where(holds, np.nan, own["q_mvar"].to_numpy(float).clip(min_now, max_now))
    units = units.copy()
    units.loc[ids, "q_min_mvar"] = np.fmin(q_min, kept_mvar)
    units.loc[ids, "q_max_mvar"] = np.fmax(q_max, kept_mvar)

    faults.note(ids, has_range & ~is_flat, "A capability curve is read as the Mvar that it allows at every output, for")
    beyond = {"low": min_lowest - q_min, "high": max_highest - q_max}
    faults.unmodelled("capability-curve", ids, holds & has_range & ~is_flat, acts=("units", "shunt_mvar"), **beyond)
    faults.unmodelled("capability-curve", ids, holds & ~has_range)
    return units


def _span(curve: Curve, p_mw: float, p_min_mw: float, p_max_mw: float) -> Annotated[Floats, "2 3"]:
    """Of the least Mvar and of the most: that at `p_mw`, and the lowest and the highest within the unit's range."""
    points_mw = curve[:, 0]
    outputs_mw = np.r_[p_mw, p_min_mw, p_max_mw, points_mw.clip(p_min_mw, p_max_mw)].clip(points_mw[0], points_mw[-1])
    limits_mvar = np.sort([np.interp(outputs_mw, points_mw, curve[:, column]) for column in (1, 2)], axis=0)
    return np.column_stack([limits_mvar[:, 0], limits_mvar.min(axis=1), limits_mvar.max(axis=1)])
