"""The SourceData folder of RTS-GMLC. Ids are its `Bus ID`, `UID` and `GEN UID`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.errors import InputError, Problem
from tcr.io.networks.assemble import assemble
from tcr.io.networks.costs import piecewise_curve, piecewise_slope
from tcr.io.networks.faults import Faults, listed
from tcr.io.tabular.numbers import parse_numbers
from tcr.io.tabular.problems import Problems, refuse
from tcr.io.tabular.read import read_table
from tcr.model import cost_curve
from tcr.model.network import OWN_UNITS, Network
from tcr.names import bare_name

# The folder states none of these; they are those of RTS-GMLC's own MATPOWER case.
BASE_MVA, V_MIN_PU, V_MAX_PU = 100.0, 0.95, 1.05

_BUS = {"MW Load": "load_mw", "MVAR Load": "load_mvar", "MW Shunt G": "shunt_mw", "MVAR Shunt B": "shunt_mvar"}
_BRANCH = {"R": "r_pu", "X": "x_pu", "B": "b_pu", "Cont Rating": "rating_mw", "LTE Rating": "emergency_mw"}
_GEN = {"MW Inj": "p_mw", "MVAR Inj": "q_mvar", "PMin MW": "p_min_mw", "PMax MW": "p_max_mw"}
_GEN |= {"QMin MVAR": "q_min_mvar", "QMax MVAR": "q_max_mvar"}
_PLACE, _STE = {"BaseKV": "kv", "lng": "x", "lat": "y"}, {"STE Rating": "short_term_mw"}
_ENDS = {"From Bus": "from_bus", "To Bus": "to_bus"}
_SHARES, _HEAT_RATES = [f"Output_pct_{k}" for k in range(5)], [f"HR_incr_{k}" for k in range(1, 5)]
_FUEL_PRICE, _SETPOINT = "Fuel Price $/MMBTU", "V Setpoint p.u."
_UNUSED_FILES = ("storage.csv", "reserves.csv", "timeseries_pointers.csv")
_ROLES = {"pq": "pq", "pv": "pv", "ref": "reference"}


def read_rts_gmlc(folder: Path) -> Network:
    """Read SourceData, given itself or the folder above it."""
    folder = next((inner for inner in (folder, folder / "SourceData") if (inner / "bus.csv").exists()), folder)
    if not (folder / "bus.csv").exists():
        cure = "Give the SourceData folder of RTS-GMLC, with bus.csv, branch.csv and gen.csv, or a network file."
        raise InputError(Problem(str(folder), "", "this folder has no bus.csv", cure))
    problems, faults = Problems(), Faults(str(folder))
    bus = problems.attempt(_table, folder / "bus.csv", ["Bus ID", "Bus Type"], [*_BUS, "V Mag"], [*_PLACE])
    branch = problems.attempt(_table, folder / "branch.csv", ["UID", *_ENDS], [*_BRANCH, "Tr Ratio"], [*_STE])
    costs = [_FUEL_PRICE, "VOM", *_SHARES, *_HEAT_RATES]
    gen = problems.attempt(_table, folder / "gen.csv", ["GEN UID", "Bus ID"], [*_GEN, _SETPOINT], costs)
    linked = (folder / "dc_branch.csv").exists()
    dc = problems.attempt(_table, folder / "dc_branch.csv", ["UID", *_ENDS], [], ["MW Load"]) if linked else None
    if bus is None or branch is None or gen is None or (linked and dc is None):
        raise InputError(*problems)

    faults.notes.append(f"RTS-GMLC is on {BASE_MVA:g} MVA with voltage limits of {V_MIN_PU} and {V_MAX_PU} pu.")
    faults.notes.append(f"{OWN_UNITS}Each runs from PMin to PMax, unless the candidates' bounds say otherwise.")
    faults.notes.append(f"{OWN_UNITS}Ramp rates are not applied; ramp_mw_per_h in a units table turns them on.")
    if others := [name for name in _UNUSED_FILES if (folder / name).exists()]:
        faults.notes.append(f"No limit on energy or reserves applies, and these are not read: {listed(others)}.")
    lines = branch.rename(columns=_BRANCH | _STE | _ENDS)
    lines = lines.assign(g_pu=0.0, tap=branch["Tr Ratio"].replace(0.0, 1.0), shift_deg=0.0, in_service=True)
    units = gen.rename(columns=_GEN | {"Bus ID": "bus"}).assign(**_costs(gen), cost_q=np.nan)
    return assemble(BASE_MVA, _buses(bus, gen, faults), lines, units, faults, links=_links(dc, faults))


def _links(dc: pd.DataFrame | None, faults: Faults) -> pd.DataFrame | None:
    """`MW Load` is the link's size. The folder gives it no schedule."""
    if dc is None:
        return None
    faults.note(dc.index, [True] * len(dc), "A DC link carries nothing until a links table lets the repair set it")
    return dc.rename(columns=_ENDS).assign(p_mw=0.0, min_mw=-dc["MW Load"], max_mw=dc["MW Load"])


def _table(path: Path, texts: Sequence[str], numbers: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The named columns, indexed by the first. `optional` numbers may be blank or absent."""
    table = read_table(path, [*texts, *numbers])
    by_name = {bare_name(column): column for column in table.frame.columns}
    found = {name: by_name[bare_name(name)] for name in (*texts, *numbers, *optional) if bare_name(name) in by_name}
    cure = "Keep the columns of RTS-GMLC's SourceData."
    refuse(
        Problem(str(path), f"column {name!r}", "is missing", cure) for name in (*texts, *numbers) if name not in found
    )
    values, _ = parse_numbers(table, [found[name] for name in found if name not in texts])
    frame = pd.DataFrame(
        {name: table.texts(found[name]).astype(object) if name in texts else values[found[name]] for name in found}
    )
    refuse(
        problem
        for name in (*texts, *numbers)
        for problem in table.problems(found[name], frame[name].isna().to_numpy(), "stands for a value", "Give it.")
    )
    for name in {"Bus ID", *_ENDS}.intersection(texts):
        frame[name] = frame[name].str.replace(r"\.0+$", "", regex=True)
    return frame.reindex(columns=[*texts, *numbers, *optional]).set_index(texts[0])


def _buses(bus: pd.DataFrame, gen: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    role = bus["Bus Type"].str.lower().map(_ROLES)
    faults.refuse("bus", bus.index, role.isna(), "its Bus Type is not PQ, PV or Ref", "Correct it in bus.csv.")
    # Renewables come after the thermal units of their bus, with 1 pu as a placeholder.
    setpoint = gen.groupby("Bus ID")[_SETPOINT].first().reindex(bus.index)
    idle = (role == "pv") & setpoint.isna()
    faults.note(bus.index, idle, "PV buses with no unit in service are PQ")
    role = role.mask(idle, "pq")
    v_set_pu = np.where(role == "pq", 1.0, np.where(setpoint.isna(), bus["V Mag"], setpoint))
    return bus.rename(columns=_BUS | _PLACE).assign(role=role, v_set_pu=v_set_pu, v_min_pu=V_MIN_PU, v_max_pu=V_MAX_PU)


def _costs(gen: pd.DataFrame) -> dict[str, np.ndarray]:
    """Fuel price times the incremental heat rate, which is in Btu/kWh, plus variable upkeep."""
    cost, curve = np.full(len(gen), np.nan), np.full(len(gen), "", object)
    fuel_price, upkeep = gen[_FUEL_PRICE].to_numpy(), gen["VOM"].fillna(0.0).to_numpy()
    rows = zip(gen[_SHARES].to_numpy(), gen[_HEAT_RATES].to_numpy(), gen["PMin MW"], gen["PMax MW"], strict=True)
    for unit, (shares, heat_rates, low, high) in enumerate(rows):
        n_piece = int(np.cumprod((np.diff(shares) > 0) & np.isfinite(heat_rates)).sum())
        if fuel_price[unit] == 0:
            cost[unit], curve[unit] = abs(upkeep[unit]), cost_curve.as_text([0.0], [upkeep[unit]])
        elif n_piece and np.isfinite(fuel_price[unit]):
            breaks, heat_rates = shares[: n_piece + 1] * high, heat_rates[:n_piece]
            mean_heat_rate = piecewise_slope(breaks, heat_rates, low, high)
            cost[unit] = abs(fuel_price[unit] * mean_heat_rate / 1000 + upkeep[unit])
            curve[unit] = piecewise_curve(breaks, fuel_price[unit] * heat_rates / 1000 + upkeep[unit])
    return {"cost": cost, "cost_curve": curve}
