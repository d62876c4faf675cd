"""Generators, and the units that stand for other devices' injections."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.devices import add_remote_control
from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.topology import PLAUSIBLE_PU, Topology, unique_ids
from tcr.model.network import OWN_UNITS, WARNING

SWING = 3  # a bus's type
# What files write for a bound where there is none.
_PLACEHOLDERS = (9999.0, 99_999.0, 999_999.0)
# WMOD: the Mvar range follows the power factor; the Mvar do; they are fixed as stated.
_RANGE_BY_FACTOR, _FIXED_BY_FACTOR, _INFEED = 2, 3, 4


def bound(values: pd.Series) -> pd.Series:
    return values.mask(values.abs().isin(_PLACEHOLDERS), np.copysign(np.inf, values))


def mvar_per_mw(power_factor: pd.Series) -> pd.Series:
    """tan(phi), with the sign of the power factor. One of zero is taken as not given."""
    size = power_factor.abs().replace(0.0, 1.0).clip(upper=1.0)
    return np.sign(power_factor) * np.sqrt(1 - size**2) / size


def read_generators(case: Case, topology: Topology, faults: Faults) -> pd.DataFrame:
    """Every generator, and whether it is `live`. `v_set_pu` is NaN for one that holds no voltage."""
    table = case["generator"]
    names = (f"B{bus}-G{own}" for bus, own in zip(table["ibus"], table["machid"], strict=True))
    table = table.set_axis(unique_ids(names, faults))
    status = table["stat"] > 0
    if len(table) and not status.any() and len(case["subterm"]):
        faults.notes.append("No generator has the status 1, so the substations' switches say which are in service.")
        status = table["ibus"].isin(case["subterm"]["ibus"])
    terminal = topology.connect("M", table["ibus"], table["machid"], status)
    live = terminal["live"]
    faults.note(table.index, ~live, f"{OWN_UNITS}Units out of service are left out")

    mode = table["wmod"]
    by_factor_mvar = table["pg"] * mvar_per_mw(table["wpf"])
    follows = mode.isin([_RANGE_BY_FACTOR, _FIXED_BY_FACTOR])
    faults.note(table.index, live & follows, f"{OWN_UNITS}A power factor (WMOD 2, 3) is read at the file's output, for")
    q_mvar = table["qg"].mask(mode == _FIXED_BY_FACTOR, by_factor_mvar)
    fixed = mode.isin([_FIXED_BY_FACTOR, _INFEED])
    q_max = bound(table[["qt", "qb"]].max(axis=1)).mask(mode == _RANGE_BY_FACTOR, by_factor_mvar.abs())
    q_min = bound(table[["qt", "qb"]].min(axis=1)).mask(mode == _RANGE_BY_FACTOR, -by_factor_mvar.abs())
    q_max, q_min = q_max.mask(fixed, q_mvar), q_min.mask(fixed, q_mvar)

    bus_type = table["ibus"].map(topology.records["ide"])
    text = f"{WARNING}Machines at a bus of type 1 count with their MW and Mvar, though PSS/E would not run them"
    faults.note(table.index, live & (bus_type == 1), text)
    holds = live & ((bus_type == SWING) | ((bus_type == 2) & (q_max > q_min)))
    columns = {
        **terminal,
        **{"place": table["place"], "exchange": False},
        **{"p_mw": table["pg"], "p_min_mw": bound(table["pb"]), "p_max_mw": bound(table["pt"])},
        **{"q_mvar": q_mvar.mask((q_min == q_max) & (bus_type == 2), q_max), "q_min_mvar": q_min, "q_max_mvar": q_max},
        "v_set_pu": held_pu(table["ibus"], table["ireg"], table["vs"].where(holds), topology, faults),
    }
    units = pd.DataFrame(columns)
    if (live & follows).any():
        _add_power_factors(units[live], mvar_per_mw(table["wpf"])[live], mode[live], faults)
    return units


def _add_power_factors(units: pd.DataFrame, tangent: pd.Series, mode: pd.Series, faults: Faults) -> None:
    """These machines' Mvar, or the limits on them, follow an output that the study may change."""
    follows = (tangent != 0) & (units["p_max_mw"] > units["p_min_mw"])
    within = {end: (units[f"p_{name}_mw"] - units["p_mw"]) * tangent for end, name in (("low", "min"), ("high", "max"))}
    is_fixed = follows & (mode == _FIXED_BY_FACTOR)
    faults.unmodelled("mvar-control", units.index, is_fixed, acts=("units", "shunt_mvar"), **within)
    faults.unmodelled("capability-curve", units.index, follows & (mode == _RANGE_BY_FACTOR))


def held_pu(
    own: pd.Series, regulated: pd.Series, target_pu: pd.Series, topology: Topology, faults: Faults
) -> pd.Series:
    """The voltage that each device holds at its own bus, or NaN.

    One that regulates another bus holds its own where the file's solution has it. PSS/E lets only a bus of type 1 or 2
    be regulated from afar, and never from the swing bus.
    """
    regulates = target_pu.notna()
    remote = regulates & (regulated != own) & regulated.map(topology.records["ide"]).isin([1, 2])
    remote &= own.map(topology.records["ide"]) != SWING
    voltage_pu = target_pu.mask(remote, topology.solved_pu(own))
    plausible = voltage_pu.between(*PLAUSIBLE_PU)
    faults.note(own.index, regulates & ~plausible, "A voltage set point outside 0.8 to 1.2 pu is not held, by")
    add_remote_control(faults, own.index, remote & plausible)
    return voltage_pu.where(plausible)


def device_units(terminal: pd.DataFrame, p_mw: Any = 0.0, q_mvar: Any = 0.0) -> pd.DataFrame:
    """Fixed injections that are no generators."""
    active = dict.fromkeys(["p_mw", "p_min_mw", "p_max_mw"], p_mw)
    reactive = dict.fromkeys(["q_mvar", "q_min_mvar", "q_max_mvar"], q_mvar)
    return terminal[["bus", "node", "live"]].assign(**active, **reactive, v_set_pu=np.nan, exchange=True)
