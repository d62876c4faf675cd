"""The controllers, capability curves and load models of a pandapower network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tcr.arrays import Complexes
from tcr.io.networks.devices import EXTREME_PU, Curve, add_dependent_loads
from tcr.io.networks.pandapower.elements import Elements, Net

# This one only replays a time series, for which a study has its own tables.
_REPLAYS = "ConstControl"
_MOVE_A_TAP = ("DiscreteTapControl", "ContinuousTapControl", "VmSetTapControl")
_MOVE_MVAR = ("DiscreteShuntController", "BinarySearchControl", "DroopControl")


def add_controllers(frame: pd.DataFrame, net: Net) -> None:
    """A tap that turns the angle moves MW too. So may any controller that is not known here."""
    table = Elements("controller", frame, net.faults)
    # A file has each as text, with the name of its class.
    classes = [cell.get("_class") if isinstance(cell, dict) else type(cell).__name__ for cell in table.cells("object")]
    names = pd.Index(map(str, classes))
    has_angle_taps = any(
        pd.to_numeric(net[kind].frame.get("tap_step_degree", pd.Series()), errors="coerce").fillna(0).any()
        or "Ideal" in set(net[kind].frame.get("tap_changer_type", pd.Series()).astype(str))
        for kind in ("trafo", "trafo3w")
    )
    acts = table.in_service & (names != _REPLAYS)
    moves_only_mvar = names.isin(_MOVE_MVAR if has_angle_taps else (*_MOVE_MVAR, *_MOVE_A_TAP))
    net.faults.unmodelled("voltage-controller", table.ids, acts & moves_only_mvar)
    net.faults.unmodelled("controller", table.ids, acts & ~moves_only_mvar)


def read_curves(entries: Mapping[str, Any], net: Net) -> dict[str, Curve]:
    """By the id of each generator that follows one."""
    frame = entries.get("q_capability_curve_table")
    points = Elements(
        "q_capability_curve_table", frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(), net.faults
    )
    curves = {}
    for table in (net["gen"], net["sgen"]):
        follows = table.flag("reactive_capability_curve", False) & table.in_service
        if not follows.any():
            continue
        values = np.column_stack([points.number(column) for column in ("p_mw", "q_min_mvar", "q_max_mvar")])
        number_of_point = points.number("id_q_capability_curve")
        numbers = table.number("id_q_capability_characteristic", np.nan)
        what = "its capability curve is not in q_capability_curve_table"
        table.refuse(follows & ~np.isin(numbers, number_of_point), what, "Add it, or unset reactive_capability_curve.")
        for name, number in zip(table.ids[follows], numbers[follows], strict=True):
            own = values[number_of_point == number]
            curves[name] = own[np.argsort(own[:, 0])]
    return curves


def add_load_models(net: Net, drawn_mva: Complexes) -> None:
    """Percentages of a load draw a constant current or have a constant impedance. pandapower 3 has them for P and Q."""
    load, extras = net["load"], []
    for power, drawn in (("p", drawn_mva.real), ("q", drawn_mva.imag)):
        current, impedance = (
            load.number(f"const_{part}_{power}_percent", load.number(f"const_{part}_percent", 0.0)) / 100
            for part in "iz"
        )
        extra_share = np.outer(current, EXTREME_PU - 1) + np.outer(impedance, EXTREME_PU**2 - 1)
        extras.append(extra_share * (drawn * net.connected(load, "bus"))[:, None])
    add_dependent_loads(net.faults, load.ids, *extras)
