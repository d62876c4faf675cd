"""A MATPOWER case as a network. A bus's id is its number; a branch's or unit's is its row number, from 1."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.io.networks.assemble import assemble
from tcr.io.networks.costs import piecewise_curve, piecewise_slope, polynomial_curve, polynomial_slope
from tcr.io.networks.devices import Curve, within_curves
from tcr.io.networks.faults import Faults, listed
from tcr.io.networks.limits import angle_limit_mw
from tcr.io.networks.matpower import columns
from tcr.io.networks.matpower.dc_lines import read_dc_lines
from tcr.io.networks.matpower.script import CaseFields, parse_case
from tcr.model.network import OWN_UNITS, Network

_TABLES = {"bus": columns.BUS, "gen": columns.GEN, "branch": columns.BRANCH, "dcline": columns.DCLINE}
_READ = {*_TABLES, "baseMVA", "gencost", "version"}
# Extensions whose equipment carries power, so that the grid is another one without it.
_REFUSED = {"busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "switch", "bus3p", "line3p", "buslink"}
# Limits that MATPOWER's optimal power flow would hold: those of interfaces, and the user's own rows.
_OTHER_LIMITS = {"if.map", "if.lims", "A"}
_ISOLATED = 4


def read_matpower(text: str, file: str) -> Network:
    fields, faults = parse_case(text, file), Faults(file)
    _check_fields(fields, faults)
    bus, gen, branch, dcline = (_table(fields, name, faults) for name in _TABLES)
    faults.stop_if_any()
    kinds = bus["BUS_TYPE"].isin([1, 2, 3, _ISOLATED])
    faults.refuse("bus row", bus.index, ~kinds, "the bus type is not 1, 2, 3 or 4", "Check the order of the columns.")
    bus = bus.set_index("BUS_I")
    isolated = bus.index[bus["BUS_TYPE"] == _ISOLATED]
    faults.note(bus.index, bus.index.isin(isolated), "Buses of type 4 are isolated, with their branches and units off")

    running = (gen["GEN_STATUS"] > 0) & ~gen["GEN_BUS"].isin(isolated)
    faults.note(gen.index, ~running, f"{OWN_UNITS}Units out of service are left out")
    gen = gen.assign(**_costs(fields.numbers.get("gencost"), gen, running, faults))[running]
    holds = gen["GEN_BUS"].isin(bus.index[bus["BUS_TYPE"] != 1])
    units = within_curves(_units(gen).assign(v_set_pu=gen["VG"].where(holds)), _curves(gen), faults)
    links, terminals, held_pu = read_dc_lines(dcline, isolated, faults)
    if len(terminals):
        units = pd.concat([units, terminals]) if len(units) else terminals
    _note_unused_columns(fields, faults)
    base_mva = fields.numbers["baseMVA"].item()
    buses = _buses(bus, gen, held_pu, faults)
    return assemble(
        base_mva, buses, _lines(_within_angles(branch, base_mva, faults), isolated), units, faults, links=links
    )


def _check_fields(fields: CaseFields, faults: Faults) -> None:
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields.numbers:
            faults.add(
                f"mpc.{name}", "is missing", "A MATPOWER case sets mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch."
            )
    if "baseMVA" in fields.numbers and fields.numbers["baseMVA"].size != 1:
        faults.add("mpc.baseMVA", "is not one number", "Write it as mpc.baseMVA = 100.")
    if fields.texts.get("version", "2") not in ("1", "2"):
        faults.add("mpc.version", "is neither '1' nor '2'", "Save the case in version 2 of the format.")
    for name in sorted({"gencost", "dcline"} & set(fields.texts)):
        faults.add(f"mpc.{name}", "is not a matrix of numbers", "Write it between square brackets.")
    others = [name for name, value in fields.numbers.items() if name not in _READ and value.size]
    for name in sorted(_REFUSED.intersection([*others, *fields.texts])):
        faults.add(f"mpc.{name}", "this equipment is not modelled", "Replace it with branches, loads or units.")
    for name in sorted(_OTHER_LIMITS.intersection(others)):
        cure = "Remove the field, and give a limit on a sum of flows in an interfaces table."
        faults.add(f"mpc.{name}", "these limits are not read from a case file", cure)
    if others:
        faults.notes.append(f"These fields are not used, nor any limit they set: {listed(others, 20)}.")
    if fields.changed:
        faults.notes.append(f"The file's own statements were applied to: {listed(fields.changed)}.")


def _table(fields: CaseFields, name: str, faults: Faults) -> pd.DataFrame:
    """The columns that matter, by row number, with bus numbers as text."""
    names, values = _TABLES[name], fields.numbers.get(name, np.empty((0, 0)))
    if values.size and values.shape[1] < len(names):
        faults.add(f"mpc.{name}", f"has {values.shape[1]} columns", f"Give at least these: {' '.join(names)}.")
    values = values if values.shape[1] >= len(names) else np.empty((0, len(names)))
    names = [*names, *columns.OPTIONAL.get(name, ())]
    rows = pd.Index(np.arange(1, len(values) + 1).astype(str), dtype=object)
    table = dict.fromkeys(names, np.full(len(rows), np.nan)) | dict(zip(names, values.T, strict=False))
    for column, cells in table.items():
        if column in ("BUS_I", "GEN_BUS", "F_BUS", "T_BUS"):
            whole = (cells >= 0) & (cells <= 1e15) & (cells == np.floor(cells))
            faults.refuse(f"{name} row", rows, ~whole, f"{column} is not a bus number", "Give a whole number.")
            table[column] = np.where(whole, cells, 0).astype(np.int64).astype(str).astype(object)
        elif column in ("GEN_STATUS", "BR_STATUS"):
            known = np.isin(cells, [0, 1]) if column == "BR_STATUS" else ~np.isnan(cells)
            faults.refuse(f"{name} row", rows, ~known, f"{column} is not 0 or 1", "Check the order of the columns.")
    return pd.DataFrame(table, rows)


def _buses(bus: pd.DataFrame, gen: pd.DataFrame, held_pu: dict[str, float], faults: Faults) -> pd.DataFrame:
    # As in MATPOWER, the last unit at a bus sets its voltage, and the ends of DC lines come last and make it a PV bus.
    setpoint = pd.Series(dict(zip(gen["GEN_BUS"], gen["VG"], strict=True)) | held_pu, dtype=float)
    has_unit = bus.index.isin(setpoint.index)
    kind = np.where(bus.index.isin(list(held_pu)) & (bus["BUS_TYPE"] == 1), 2, bus["BUS_TYPE"])
    faults.note(bus.index, (kind == 2) & ~has_unit, "PV buses with no unit in service are PQ")
    faults.note(bus.index, (kind == 3) & ~has_unit, "A reference bus with no unit stays the reference")
    role = np.select([kind == 3, (kind == 2) & has_unit], ["reference", "pv"], "pq")
    v_set_pu = np.where(has_unit, setpoint.reindex(bus.index), bus["VM"].replace(0.0, 1.0))
    faults.note(bus.index, bus["VMAX"] == 0, "Buses with a VMAX of 0 have no upper voltage limit")
    names = {"PD": "load_mw", "QD": "load_mvar", "GS": "shunt_mw", "BS": "shunt_mvar", "VMIN": "v_min_pu"}
    return bus.rename(columns=names).assign(
        role=role.astype(object),
        v_set_pu=np.where(role == "pq", 1.0, v_set_pu),
        v_max_pu=bus["VMAX"].replace(0.0, np.inf).to_numpy(),
        kv=bus["BASE_KV"].where(bus["BASE_KV"].between(0, np.inf, "neither")).to_numpy(),
    )


def _lines(branch: pd.DataFrame, isolated: pd.Index) -> pd.DataFrame:
    names = {"F_BUS": "from_bus", "T_BUS": "to_bus", "BR_R": "r_pu", "BR_X": "x_pu", "BR_B": "b_pu"}
    names |= {"RATE_A": "rating_mw", "RATE_B": "emergency_mw", "RATE_C": "short_term_mw", "SHIFT": "shift_deg"}
    live = (branch["BR_STATUS"] == 1) & ~branch["F_BUS"].isin(isolated) & ~branch["T_BUS"].isin(isolated)
    return branch.rename(columns=names).assign(g_pu=0.0, tap=branch["TAP"].replace(0.0, 1.0), in_service=live)


def _within_angles(branch: pd.DataFrame, base_mva: float, faults: Faults) -> pd.DataFrame:
    """The branches with rate A lowered to what their limits on the angle difference allow."""
    low_deg, high_deg = (branch[name].fillna(0.0).to_numpy() for name in ("ANGMIN", "ANGMAX"))
    unstated = (low_deg == 0) & (high_deg == 0)
    low_deg = np.where(unstated | (low_deg <= -360), -np.inf, low_deg)
    high_deg = np.where(unstated | (high_deg >= 360), np.inf, high_deg)
    mw_per_rad = base_mva / abs(branch["BR_X"] * branch["TAP"].replace(0.0, 1.0)).to_numpy()
    angle_mw = angle_limit_mw(low_deg, high_deg, branch["SHIFT"].to_numpy(), mw_per_rad)
    one_way = (angle_mw <= 0) & (branch["BR_STATUS"] == 1)
    faults.unmodelled("one-way-angle-limit", branch.index, one_way)
    lowered = (angle_mw > 0) & (angle_mw < branch["RATE_A"].replace(0.0, np.inf))
    faults.note(branch.index, lowered, "The limits on angle differences lower rate A of")
    emergency_mw = branch["RATE_B"].mask(lowered & (branch["RATE_B"] == 0), branch["RATE_A"])
    return branch.assign(RATE_A=branch["RATE_A"].mask(lowered, angle_mw), RATE_B=emergency_mw)


def _units(gen: pd.DataFrame) -> pd.DataFrame:
    names = {"GEN_BUS": "bus", "PG": "p_mw", "QG": "q_mvar", "PMIN": "p_min_mw", "PMAX": "p_max_mw"}
    # Files that do not use the participation factor fill its column with zeros.
    shared = gen["APF"].between(0, np.inf, "neither")
    participation = gen["APF"].where(shared, 0.0) if shared.any() else np.nan
    return gen.rename(columns=names | {"QMIN": "q_min_mvar", "QMAX": "q_max_mvar"}).assign(participation=participation)


def _curves(gen: pd.DataFrame) -> dict[str, Curve]:
    """Each limit on Mvar is a straight line through its values at PC1 and PC2, and QMIN and QMAX hold as well."""
    first_mw, second_mw, *slanted_mvar = (gen[name].to_numpy() for name in columns.OPTIONAL["gen"][:6])
    has_curve = (first_mw != second_mw) & (np.abs(slanted_mvar).sum(axis=0) > 0)
    if not has_curve.any():
        return {}
    curves = {}
    for unit in gen[has_curve].itertuples():
        p_mw = np.sort(np.nan_to_num([unit.PMIN, unit.PG, unit.PMAX], posinf=unit.PG, neginf=unit.PG))
        share = (p_mw - unit.PC1) / (unit.PC2 - unit.PC1)
        least_mvar = np.maximum(unit.QC1MIN + share * (unit.QC2MIN - unit.QC1MIN), unit.QMIN)
        most_mvar = np.minimum(unit.QC1MAX + share * (unit.QC2MAX - unit.QC1MAX), unit.QMAX)
        curves[unit.Index] = np.column_stack([p_mw, least_mvar, most_mvar])
    return curves


def _costs(gencost: Floats | None, gen: pd.DataFrame, running: pd.Series, faults: Faults) -> dict[str, np.ndarray]:
    """One row a unit prices MW; a second block of rows, if there is one, prices Mvar."""
    costs = {"cost": np.full(len(gen), np.nan), "cost_q": np.full(len(gen), np.nan)}
    costs["cost_curve"] = np.full(len(gen), "", object)
    if gencost is None or not gencost.size:
        return costs
    if len(gencost) not in (len(gen), 2 * len(gen)):
        what = f"has {len(gencost)} rows for {len(gen)} units"
        faults.add("mpc.gencost", what, "Give one row a unit, in service or not, or two with reactive costs.")
        return costs
    blocks = [("cost", gen[["PMIN", "PMAX"]].to_numpy()), ("cost_q", gen[["QMIN", "QMAX"]].to_numpy())]
    for start, (name, limits) in zip(range(0, len(gencost), len(gen)), blocks, strict=False):
        for unit in np.flatnonzero(running):
            costs[name][unit], curve = _price_and_curve(gencost[start + unit], *limits[unit])
            if name == "cost":
                costs["cost_curve"][unit] = curve
        what = "is neither a polynomial (model 2) of NCOST numbers nor NCOST points (model 1) in rising order of MW"
        rows = pd.RangeIndex(start + 1, start + 1 + len(gen))
        faults.refuse("gencost row", rows, running & np.isnan(costs[name]), what, "Correct the row.")
    return costs


def _price_and_curve(row: Floats, low: float, high: float) -> tuple[float, str]:
    """What one row of gencost says. The price is NaN where the row is malformed. Padding is not read."""
    if len(row) < 4 or row[0] not in (1, 2) or not 0 <= row[3] <= len(row) or row[3] % 1:
        return np.nan, ""
    count = int(row[3]) * (2 if row[0] == 1 else 1)
    values = row[4 : 4 + count]
    if len(values) < count or not np.isfinite(values).all():
        return np.nan, ""
    if row[0] == 2:
        return polynomial_slope(values, low, high), polynomial_curve(values, low, high)
    if not values.any():
        return 0.0, polynomial_curve(np.zeros(1), low, high)
    points = values.reshape(-1, 2)
    # A point that repeats the one before adds nothing to the curve, and nor do zeros counted in after its end.
    points = points[: np.flatnonzero(points.any(axis=1))[-1] + 1] if points[:, 0].max() > 0 else points
    breaks, totals = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]].T
    if len(breaks) == 1 and not high > low:
        return 0.0, polynomial_curve(np.zeros(1), low, high)
    if len(breaks) < 2 or (np.diff(breaks) <= 0).any():
        return np.nan, ""
    slopes = np.diff(totals) / np.diff(breaks)
    return piecewise_slope(breaks, slopes, low, high), piecewise_curve(breaks, slopes)


def _note_unused_columns(fields: CaseFields, faults: Faults) -> None:
    gen = fields.numbers["gen"]
    if gen[:, 16:19].any():
        faults.notes.append(f"{OWN_UNITS}Ramp rates are not applied; ramp_mw_per_h in a units table turns them on.")
