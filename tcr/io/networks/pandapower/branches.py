"""pandapower's lines, impedances and switches."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.io.networks.limits import TERMS, completed, current_as_mva, end_ratio
from tcr.io.networks.pandapower.elements import Net
from tcr.io.networks.pandapower.transformers import WINDINGS, circuits, loading_limits, three_winding, two_winding

# pandapower's converters write 99999 kA where a line has no rating.
_UNRATED_KA = 9999.0
# What runpp assumes of a switch's impedance.
_SWITCH_R_OVER_X = 2.0
_ENDS = ("from", "to")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def read_branches(net: Net) -> tuple[pd.DataFrame, pd.Series]:
    """Every branch, and the Mvar that lines open at one end still inject at their other, by bus."""
    parts = [_lines(net), two_winding(net), three_winding(net), _impedances(net), _ward_links(net), _switches(net)]
    branches = pd.concat([part for part in parts if len(part)] or parts[:1])
    switches, dead = _branch_switches(net), net.bus.ids[~net.bus.in_service]
    at_end = {
        end: switches.reindex(pd.MultiIndex.from_arrays([branches.index, branches[f"{end}_bus"]])) for end in _ENDS
    }
    open_from, open_to = (
        at_end[end]["closed"].eq(False).to_numpy() | branches[f"{end}_bus"].isin(dead) for end in _ENDS
    )
    switch_mva = {end: np.nan_to_num(at_end[end]["mva"].to_numpy(float), nan=np.inf, posinf=np.inf) for end in _ENDS}
    limited = np.minimum(*switch_mva.values()) < branches["rating_mw"].replace(0.0, np.inf)
    net.faults.note(branches.index, limited, "A switch's in_ka is the limit of")
    branches = _within_switches(branches, switch_mva)
    line = net["line"]
    hanging = branches[branches.index.isin(line.ids[line.in_service]) & (open_from != open_to)]
    near_end = hanging["from_bus"].where(open_to[branches.index.isin(hanging.index)], hanging["to_bus"])
    half = (hanging["g_pu"] + 1j * hanging["b_pu"]).to_numpy(complex) / 2
    admittance = half + half / (1 + half * (hanging["r_pu"] + 1j * hanging["x_pu"]).to_numpy(complex))
    charging_mvar = pd.Series(admittance.imag * net.base_mva, near_end.to_numpy())
    return branches.assign(in_service=branches["in_service"] & ~open_from & ~open_to), charging_mvar


def ideal_switches(net: Net) -> pd.DataFrame:
    """The switches between two buses in service that have no impedance and no rating. Closed, they make one bus."""
    table, (_, near, far) = net["switch"], _closed_couplers(net)
    is_live = (table.text("et") == "b") & net.bus.in_service[near] & net.bus.in_service[far]
    is_ideal = (table.number("z_ohm", 0.0) <= 0) & np.isinf(_switch_mva(net))
    columns = {"from_node": net.bus.ids[near], "to_node": net.bus.ids[far], "closed": table.flag("closed", True)}
    return pd.DataFrame(columns, table.ids)[is_live & is_ideal]


def _branches(
    ids: pd.Index,
    ends: tuple[pd.Index, pd.Index],
    series: Complexes,
    shunt: Complexes,
    limits: dict[str, Floats],
    live: Bools,
) -> pd.DataFrame:
    columns = {"from_bus": ends[0], "to_bus": ends[1], "r_pu": series.real, "x_pu": series.imag}
    columns |= {"g_pu": shunt.real, "b_pu": shunt.imag, "tap": 1.0, "shift_deg": 0.0}
    unlimited = {"rating_mw": np.inf, "from_end_ratio": 1.0, "to_end_ratio": 1.0}
    return pd.DataFrame(columns | unlimited | limits | {"in_service": live}, ids)


def _lines(net: Net) -> pd.DataFrame:
    table = net["line"]
    start, end = table.rows_of("from_bus", net.bus), table.rows_of("to_bus", net.bus)
    length_km, parallel, kv = table.number("length_km"), table.number("parallel", 1.0), net.bus_kv[start]
    base_ohm = kv**2 / net.base_mva
    ohm_per_km = table.number("r_ohm_per_km") + 1j * table.number("x_ohm_per_km")
    siemens_per_km = 1e-6 * table.number("g_us_per_km", 0.0)
    siemens_per_km = siemens_per_km + 2e-9j * np.pi * net.frequency_hz * table.number("c_nf_per_km", 0.0)
    max_ka, derated = table.number("max_i_ka", np.inf), table.number("df", 1.0)
    table.refuse(
        (length_km < 0) | (parallel <= 0) | (derated <= 0), "length_km, parallel or df is too low", "Raise it."
    )
    # The same current is fewer MVA at the end with the lower nominal voltage.
    lower_kv = np.minimum(kv, net.bus_kv[end])
    full_mva = np.where(max_ka < _UNRATED_KA, current_as_mva(max_ka, lower_kv) * derated * parallel, np.inf)
    end_ratios = {"from_end_ratio": kv / lower_kv, "to_end_ratio": net.bus_kv[end] / lower_kv}
    return _branches(
        table.ids,
        (net.bus.ids[start], net.bus.ids[end]),
        ohm_per_km * length_km / parallel / base_ohm,
        siemens_per_km * length_km * parallel * base_ohm,
        loading_limits(table, full_mva) | end_ratios | {"circuits": circuits(table)},
        table.in_service,
    )


def _impedances(net: Net) -> pd.DataFrame:
    table = net["impedance"]
    to_system = net.base_mva / table.number("sn_mva")
    forward, back = (table.number(f"r{way}_pu") + 1j * table.number(f"x{way}_pu") for way in ("ft", "tf"))
    at_from, at_to = (table.number(f"g{end}_pu", 0.0) + 1j * table.number(f"b{end}_pu", 0.0) for end in "ft")
    uneven = table.in_service & ~np.isclose(forward, back, atol=0)
    table.refuse(uneven, "an impedance that differs between its ends is not modelled", "Make it symmetric.")
    ends = net.bus.ids[table.rows_of("from_bus", net.bus)], net.bus.ids[table.rows_of("to_bus", net.bus)]
    limits = loading_limits(table, table.number("sn_mva"))
    excess = (at_from - at_to) / 2 / to_system
    branches = _branches(table.ids, ends, forward * to_system, (at_from + at_to) / to_system, limits, table.in_service)
    return branches.assign(g_excess_pu=excess.real, b_excess_pu=excess.imag)


def _ward_links(net: Net) -> pd.DataFrame:
    """An extended ward holds a voltage at the bus `<id> source`, behind this impedance."""
    table = net["xward"]
    bus = table.rows_of("bus", net.bus)
    ohm = table.number("r_ohm") + 1j * table.number("x_ohm")
    series = np.asarray(ohm * net.base_mva / net.bus_kv[bus] ** 2, complex)
    return _branches(table.ids, (net.bus.ids[bus], table.ids + " source"), series, 0 * series, {}, table.in_service)


def _closed_couplers(net: Net) -> tuple[Bools, Ints, Ints]:
    """Which switches are closed between two buses in service, and the positions of those buses."""
    table = net["switch"]
    coupler = table.text("et") == "b"
    near, far = table.rows_of("bus", net.bus), table.rows_of("element", net.bus, coupler)
    return coupler & table.flag("closed", True) & net.bus.in_service[near] & net.bus.in_service[far], near, far


def _switches(net: Net) -> pd.DataFrame:
    table, (closed, near, far) = net["switch"], _closed_couplers(net)
    ohm, kv = np.maximum(table.number("z_ohm", 0.0), 0.0), net.bus_kv[near]
    series = ohm * net.base_mva / kv**2 * np.exp(1j * np.arctan(1 / _SWITCH_R_OVER_X))
    limits = {"rating_mw": _switch_mva(net)}
    branches = _branches(table.ids, (net.bus.ids[near], net.bus.ids[far]), series, 0 * series, limits, closed)
    return branches[(table.text("et") == "b") & ((ohm > 0) | np.isfinite(limits["rating_mw"]))]


def _branch_switches(net: Net) -> pd.DataFrame:
    """Whether the switches are `closed`, and the `mva` that the weakest bears, by the branch and bus where they sit."""
    table = net["switch"]
    kinds, closed = table.text("et"), table.flag("closed", True)
    table.refuse(~np.isin(kinds, ["b", *_SWITCHED]), "et is not b, l, t or t3", "Correct it.")
    bus, mva = table.rows_of("bus", net.bus), _switch_mva(net)
    found: list[tuple[str, str, bool, float]] = []
    for code, kind in _SWITCHED.items():
        picked = (kinds == code) & (~closed | np.isfinite(mva))
        rows = table.rows_of("element", net[kind], picked)[picked]
        ends = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": WINDINGS}[kind]
        astray = picked.copy()
        astray[picked] = np.all([net[kind].rows_of(f"{end}_bus", net.bus)[rows] != bus[picked] for end in ends], axis=0)
        table.refuse(astray, f"its bus is not an end of its {kind}", "Correct the bus or the element.")
        for suffix in [f" {side}" for side in WINDINGS] if kind == "trafo3w" else [""]:
            found += zip(
                net[kind].ids[rows] + suffix, net.bus.ids[bus[picked]], closed[picked], mva[picked], strict=True
            )
    return pd.DataFrame(found, columns=["branch", "bus", "closed", "mva"]).groupby(["branch", "bus"]).min()


def _switch_mva(net: Net) -> Floats:
    table = net["switch"]
    rated_ka = table.number("in_ka", np.inf)
    table.refuse(rated_ka < 0, "in_ka is negative", "Give its size, or leave it empty.")
    rated_ka = np.where((rated_ka > 0) & (rated_ka < _UNRATED_KA), rated_ka, np.inf)
    return current_as_mva(rated_ka, net.bus_kv[table.rows_of("bus", net.bus)])


def _within_switches(branches: pd.DataFrame, switch_mva: dict[str, Floats]) -> pd.DataFrame:
    """A switch carries the whole current of its branch, before and after an outage. `switch_mva` is by end."""
    own_mva = completed(branches.reindex(columns=TERMS).replace(0.0, np.inf).fillna(np.inf).to_numpy(float))
    terminal_mva = np.minimum(switch_mva["from"], switch_mva["to"])
    limits_mva = np.minimum(own_mva, terminal_mva[:, None])
    columns = dict(zip(TERMS, limits_mva.T, strict=True)) | {"terminal_mw": terminal_mva}
    for end, mva in switch_mva.items():
        own_ratio = branches[f"{end}_end_ratio"].fillna(1.0).to_numpy(float)
        at_end_mva = np.minimum(own_mva * own_ratio[:, None], mva[:, None])
        columns[f"{end}_end_ratio"] = end_ratio(at_end_mva, limits_mva)
    return branches.assign(**columns)
