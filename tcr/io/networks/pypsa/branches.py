"""A PyPSA network's lines and transformers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.limits import angle_limit_mw
from tcr.io.networks.pypsa.components import Components
from tcr.model.network import NO_SERIES, WARNING

# PyPSA's own per-unit values are on 1 MVA.
BASE_MVA = 100.0
# What a solver may leave of a capacity of zero. An unbuilt branch keeps it as its rating, since 0 means unlimited.
_NO_CAPACITY_MW = 1e-3


def read_branches(components: Components, kind: str) -> pd.DataFrame:
    """PyPSA's linear flow is (θ0 - θ1 - shift) / x_pu_eff, and between DC buses it takes r_pu_eff for that."""
    table, faults = components.static(kind), components.faults
    ids = pd.Index(components.ids(kind), dtype=object)
    direct = _is_direct(components, kind)
    faults.note(ids, direct, "Lines between DC buses share power by their resistance, and lose none")
    unbuilt = _is_unbuilt(components, kind)
    faults.note(ids, unbuilt & table["active"], "Branches with no circuit or no capacity are not built")

    # A tap at the to end is its inverse at the from end, with the impedance moved through it.
    ratio = table.get("tap_ratio", pd.Series(1.0, table.index))
    at_to_end = table.get("tap_side", pd.Series(0, table.index)) == 1
    tap = ratio.mask(at_to_end, 1 / ratio)
    moved = (ratio**2).where(at_to_end, 1.0)
    circuit = pd.DataFrame(
        {
            "r_pu": (table["r_pu"] * moved * BASE_MVA).mask(direct, 0.0),
            "x_pu": table["x_pu_eff"].mask(direct, table["r_pu_eff"]) / tap * BASE_MVA,
            "g_pu": table["g_pu"] / moved / BASE_MVA,
            "b_pu": table["b_pu"] / moved / BASE_MVA,
        }
    ).astype(float)
    # With no circuit or no base there is no impedance, and an open branch needs none.
    circuit.loc[unbuilt & ~np.isfinite(circuit).all(axis=1)] = 0.0, 1.0, 0.0, 0.0

    shifts_deg = shift_series(components, kind)
    turning = shifts_deg.max() > shifts_deg.min()
    faults.note(ids, turning & table["active"], f"{WARNING}{NO_SERIES}the first snapshot's angle holds throughout, on")
    ratings_mw = rating_series(components, kind)
    faults.note(ids, ratings_mw.max() > ratings_mw.min(), f"{NO_SERIES}the lowest snapshot's rating holds, on")
    # Only a standard type is multiplied by num_parallel.
    counted = (table["type"] != "") & (table["num_parallel"] >= 1) & (table["num_parallel"] % 1 == 0)
    low_deg, high_deg = _shift_range(table)
    return circuit.assign(
        from_bus=table["bus0"],
        to_bus=table["bus1"],
        in_service=table["active"].astype(bool) & ~unbuilt,
        tap=tap,
        shift_deg=shifts_deg.iloc[0],
        shift_min_deg=low_deg,
        shift_max_deg=high_deg,
        rating_mw=ratings_mw.min(),
        emergency_mw=0.0,
        short_term_mw=0.0,
        circuits=table["num_parallel"].where(counted, 1),
    ).set_axis(ids)


def shift_series(components: Components, kind: str) -> pd.DataFrame:
    """Snapshots by branches: the angle that the optimisation chose where it was free to, and else the given one."""
    table = components.static(kind)
    given_deg = components.series(kind, "phase_shift", inactive=True).fillna(0.0)
    chosen_deg = components.varying(kind, "phase_shift_opt")
    if chosen_deg.columns.empty and not components.optimised:
        return given_deg
    # A saved solution leaves out a column of zeros.
    chosen_deg = chosen_deg.reindex(columns=table.index).fillna(0.0)
    free = _shift_range(table)[0].notna().to_numpy()
    return given_deg.where(np.broadcast_to(~free, given_deg.shape), chosen_deg)


def rating_series(components: Components, kind: str) -> pd.DataFrame:
    """Snapshots by branches, with inf for unlimited. A limit on the angle across a branch is one on its flow."""
    table, faults = components.static(kind), components.faults
    unbuilt = _is_unbuilt(components, kind)
    live = table["active"].astype(bool) & ~unbuilt
    shares = components.series(kind, "s_max_pu", inactive=True)
    faults.refuse(kind, table.index, live & (shares.min() <= 0), "s_max_pu is not positive", "Make it inactive.")
    size_mw = components.size(kind, "s_nom").replace(0.0, np.inf).mask(unbuilt, _NO_CAPACITY_MW)
    thermal_mw = shares.where(shares > 0, 1.0) * size_mw

    widest_deg = table["v_ang_max"].astype(float).where(live & ~_is_direct(components, kind), np.inf).to_numpy()
    mw_per_rad = 1 / abs(table["x_pu_eff"].to_numpy(float))
    angle_mw = angle_limit_mw(-widest_deg, widest_deg, shift_series(components, kind).to_numpy(), mw_per_rad)
    what = "its phase shift alone exceeds v_ang_max"
    faults.refuse(kind, table.index, (angle_mw <= 0).any(axis=0), what, "Widen that limit, or remove it.")
    faults.note(table.index, (angle_mw < thermal_mw).any(), "The limit v_ang_max lowers the rating of")
    return thermal_mw.mask(angle_mw < thermal_mw, angle_mw)


def _is_direct(components: Components, kind: str) -> pd.Series:
    return components.static(kind)["bus0"].map(components.static("Bus")["carrier"]) == "DC"


def _is_unbuilt(components: Components, kind: str) -> pd.Series:
    """A size of 0 is no capacity to the optimisation. Only in a network made for power flows is it no limit."""
    table = components.static(kind)
    no_circuit = (table["type"] != "") & (table["num_parallel"] == 0)
    is_sized = table["s_nom_extendable"].astype(bool) | components.optimised
    return no_circuit | (is_sized & (components.size(kind, "s_nom").abs() < _NO_CAPACITY_MW))


def _shift_range(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    ends_deg = table.reindex(columns=["phase_shift_min", "phase_shift_max"]).astype(float).fillna(0.0)
    low_deg, high_deg = ends_deg["phase_shift_min"], ends_deg["phase_shift_max"]
    return low_deg.where(low_deg < high_deg), high_deg.where(low_deg < high_deg)
