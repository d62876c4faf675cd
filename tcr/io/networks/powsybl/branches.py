"""pypowsybl's lines, transformers, tie lines and boundary lines in MATPOWER's pi model.

In pypowsybl a branch is, from side 1 to side 2: an ideal transformer that multiplies the voltage by rho e^(j alpha), a
shunt y1, the series impedance z, and a shunt y2, all in ohms and siemens.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import even_step
from tcr.io.networks.powsybl.document import SIDES
from tcr.io.networks.powsybl.topology import Topology

BASE_MVA = 100.0


def read_branches(model: Any, topology: Topology, faults: Faults) -> pd.DataFrame:
    """Every branch. Beside the columns of `Network.lines`, each end has the ones of `_end`."""
    halves = model.get_boundary_lines(all_attributes=True)
    parts = [
        _lines(model.get_lines(all_attributes=True), topology),
        _two_winding(model.get_2_windings_transformers(all_attributes=True), topology),
        # The library pairs them in another order at each reading.
        _tie_lines(
            model.get_tie_lines(attributes=["boundary_line1_id", "boundary_line2_id"]).sort_index(), halves, topology
        ),
        _boundary_lines(halves[~halves["paired"].astype(bool)], topology, faults),
        *_three_winding(model.get_3_windings_transformers(all_attributes=True), topology, faults),
    ]
    branches = pd.concat([part for part in parts if len(part)] or parts[:1])
    branches["in_service"] = branches["from_closed"] & branches["to_closed"]
    return branches


def hanging_mvar(branches: pd.DataFrame) -> pd.Series:
    """The Mvar at 1 pu, by bus, with which branches that are open at one end still charge their other."""
    parts = []
    for near, far in (("from", "to"), ("to", "from")):
        hanging = branches[branches[f"{near}_closed"] & ~branches[f"{far}_closed"]]
        series_pu = (hanging["r_pu"] + 1j * hanging["x_pu"]).to_numpy(complex)
        near_pu, far_pu = (hanging[f"{end}_shunt_pu"].to_numpy(complex) for end in (near, far))
        admittance_pu = near_pu + far_pu / (1 + far_pu * series_pu)
        tap = hanging["tap"].to_numpy(float) if near == "from" else 1.0
        parts.append(pd.Series(admittance_pu.imag / tap**2, hanging[f"{near}_bus"]))
    return pd.concat([part for part in parts if len(part)] or parts[:1]).groupby(level=0).sum() * BASE_MVA


def _end(end: str, table: pd.DataFrame, side: str, topology: Topology) -> dict[str, Any]:
    """One terminal: its bus and kV, whether it is closed, and the element and side under which its limits stand."""
    return {
        f"{end}_bus": topology.end_of(table, side).to_numpy(),
        f"{end}_node": topology.node_of(table, side).to_numpy(),
        f"{end}_kv": topology.kv(table[f"voltage_level{side}_id"]),
        f"{end}_closed": table[f"connected{side}"].to_numpy(bool),
        f"{end}_owner": table.index.to_numpy(),
        f"{end}_side": SIDES[side],
    }


def _inner_end(buses: pd.Index, kv: ArrayLike) -> dict[str, Any]:
    return {"to_bus": buses, "to_kv": np.asarray(kv, float), "to_closed": True, "to_owner": "", "to_side": ""}


def _pi_model(
    ids: pd.Index, ends: dict[str, Any], z: ArrayLike, y1: ArrayLike, y2: ArrayLike = 0.0, rho: ArrayLike = 1.0
) -> pd.DataFrame:
    """Per unit on the base of the to end, where MATPOWER has the impedance. Its tap divides where rho multiplies."""
    base_ohm = ends["to_kv"] ** 2 / BASE_MVA
    tap = ends["to_kv"] / (np.asarray(rho, float) * ends["from_kv"])
    return _table(
        ids, ends, np.asarray(z, complex) / base_ohm, np.asarray(y1) * base_ohm, np.asarray(y2) * base_ohm, tap
    )


def _table(ids: pd.Index, ends: dict[str, Any], series: Any, from_shunt: Any, to_shunt: Any, tap: Any) -> pd.DataFrame:
    shunt = np.asarray(from_shunt + to_shunt, complex)
    columns = {"r_pu": series.real, "x_pu": series.imag, "g_pu": shunt.real, "b_pu": shunt.imag, "tap": tap}
    excess = np.asarray(from_shunt - to_shunt, complex) / 2
    columns |= {"g_excess_pu": excess.real, "b_excess_pu": excess.imag}
    shunts = {"from_shunt_pu": from_shunt + 0j, "to_shunt_pu": to_shunt + 0j}
    return pd.DataFrame(ends | columns | shunts | {"shift_deg": 0.0, "winding": 0}, ids)


def _line_model(ids: pd.Index, ends: dict[str, Any], z: ArrayLike, y1: ArrayLike, y2: ArrayLike) -> pd.DataFrame:
    """A line between two nominal voltages is either a tap, or a plain line with the tap's work done by its shunts.

    A file in ohms means the first. One in per unit means the second, which the library stores with huge opposed shunts.
    Both give the same flows, so the one with the more even shunts is taken.
    """
    tapped = _pi_model(ids, ends, z, y1, y2)
    tap = tapped["tap"].to_numpy(float)
    series = (tapped["r_pu"] + 1j * tapped["x_pu"]).to_numpy(complex)
    admittance = np.divide(1, series, out=np.zeros(len(ids), complex), where=series != 0)
    from_shunt = (tapped["from_shunt_pu"].to_numpy(complex) + admittance) / tap**2 - admittance / tap
    to_shunt = tapped["to_shunt_pu"].to_numpy(complex) + admittance - admittance / tap
    plain = _table(ids, ends, series * tap, from_shunt, to_shunt, 1.0)
    unevenness = [abs(model["from_shunt_pu"] - model["to_shunt_pu"]) for model in (tapped, plain)]
    better = (tap != 1) & (series != 0) & (unevenness[1] < unevenness[0])
    return pd.concat([tapped[~better], plain[better]]).reindex(ids) if better.any() else tapped


def _complex(table: pd.DataFrame, real: str, imaginary: str) -> np.ndarray:
    return table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)


def _lines(table: pd.DataFrame, topology: Topology) -> pd.DataFrame:
    ends = _end("from", table, "1", topology) | _end("to", table, "2", topology)
    y1, y2 = _complex(table, "g1", "b1"), _complex(table, "g2", "b2")
    return _line_model(table.index, ends, _complex(table, "r", "x"), y1, y2)


def _tie_lines(table: pd.DataFrame, halves: pd.DataFrame, topology: Topology) -> pd.DataFrame:
    """Each half has its shunt at its own bus, so their impedances add."""
    first, second = (halves.loc[table[f"boundary_line{side}_id"]] for side in "12")
    ends = _end("from", first, "", topology) | _end("to", second, "", topology)
    z = _complex(first, "r", "x") + _complex(second, "r", "x")
    return _line_model(table.index, ends, z, _complex(first, "g", "b"), _complex(second, "g", "b"))


def boundary_buses(ids: pd.Index) -> pd.Index:
    return pd.Index([f"{name.rstrip()} boundary" for name in ids], dtype=object)


def _boundary_lines(table: pd.DataFrame, topology: Topology, faults: Faults) -> pd.DataFrame:
    text = "A boundary line with no other half leads to '<id> boundary', where the fixed unit '<id>' is the exchange"
    faults.note(table.index, [True] * len(table), text)
    far = boundary_buses(table.index)
    topology.add_buses(table["voltage_level_id"].set_axis(far))
    ends = _end("from", table, "", topology) | _inner_end(far, topology.kv(table["voltage_level_id"]))
    return _pi_model(table.index, ends, _complex(table, "r", "x"), _complex(table, "g", "b"))


def _transformer(ids: pd.Index, ends: dict[str, Any], table: pd.DataFrame, leg: str = "") -> pd.DataFrame:
    z, y = (
        _complex(table, f"{real}{leg}_at_current_tap", f"{other}{leg}_at_current_tap") for real, other in ("rx", "gb")
    )
    # Subtracting from 0 leaves no negative zero.
    return _pi_model(ids, ends, z, y, rho=table[f"rho{leg}"]).assign(shift_deg=0 - table[f"alpha{leg}"].to_numpy(float))


def _two_winding(table: pd.DataFrame, topology: Topology) -> pd.DataFrame:
    return _transformer(table.index, _end("from", table, "1", topology) | _end("to", table, "2", topology), table)


def _three_winding(table: pd.DataFrame, topology: Topology, faults: Faults) -> list[pd.DataFrame]:
    text = "Three-winding transformers become '<id> 1', '2' and '3', which lead from their buses to '<id> star'"
    faults.note(table.index, [True] * len(table), text)
    stem = pd.Index([name.rstrip() for name in table.index], dtype=object)
    topology.add_buses(table["voltage_level1_id"].set_axis(stem + " star"))
    star = _inner_end(stem + " star", table["rated_u0"])
    return [
        _transformer(stem + f" {leg}", _end("from", table, leg, topology) | star, table, leg).assign(
            element=table.index, winding=int(leg)
        )
        for leg in "123"
    ]


def read_taps(model: Any, branches: pd.DataFrame) -> pd.DataFrame:
    """The rows of `Network.taps`, for the phase tap changers whose angle can change."""
    steps = model.get_phase_tap_changer_steps(all_attributes=True).reset_index()
    windings = steps["side"].map({SIDES[leg]: int(leg) for leg in "123"}).fillna(0)
    line_of = dict(zip(zip(branches["from_owner"], branches["winding"], strict=True), branches.index, strict=True))
    owners = zip(steps["id"], windings, strict=True)
    taps = pd.DataFrame({"line": [line_of.get(owner, line_of.get((owner[0], 0))) for owner in owners]}, dtype=object)
    taps["shift_deg"] = 0 - steps["alpha"].to_numpy(float)
    taps["x_factor"] = 1 + steps["x"].to_numpy(float) / 100
    taps["tap_factor"] = 1 / steps["rho"].to_numpy(float)
    turns = taps.groupby("line")["shift_deg"].transform("nunique") > 1
    return taps[turns].sort_values(["line", "shift_deg"], ignore_index=True)


def with_shift_ranges(branches: pd.DataFrame, taps: pd.DataFrame) -> pd.DataFrame:
    angles_deg = taps.groupby("line")["shift_deg"]
    step_deg = pd.Series({line: even_step(angles.to_numpy()) for line, angles in angles_deg}, dtype=float)
    return branches.assign(shift_min_deg=angles_deg.min(), shift_max_deg=angles_deg.max(), shift_step_deg=step_deg)
