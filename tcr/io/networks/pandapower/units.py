"""Whatever generates in a pandapower network, as units with their costs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.io.networks.costs import piecewise_curve, piecewise_slope, polynomial_curve, polynomial_slope
from tcr.io.networks.links import injections_mw, open_link_notes, seen_from_from_bus
from tcr.io.networks.pandapower.elements import Elements, Net, as_number
from tcr.model.network import OWN_UNITS, STORAGE

# The columns that limit a unit, with the word its costs use.
_POWERS = {"p": "mw", "q": "mvar"}


def read_units(net: Net, links: pd.DataFrame) -> pd.DataFrame:
    """The units in service. `v_set_pu` is NaN for one that holds no voltage, and `slack` marks the references."""
    parts = [_units(net, kind) for kind in ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen")]
    parts += [_dc_terminal(links, end) for end in ("from", "to")]
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def balanced_power(table: Elements, power: str) -> Floats:
    """A row's MW ("p") or Mvar ("q"), scaled, and summed over its phases where it has them."""
    phases = ("_a", "_b", "_c") if table.kind.startswith("asymmetric") else ("",)
    needed = None if power == "p" else 0.0
    total = np.sum([table.number(f"{power}{phase}_{_POWERS[power]}", needed) for phase in phases], axis=0)
    return np.asarray(total * table.number("scaling", 1.0))


def _units(net: Net, kind: str) -> pd.DataFrame:
    table, supply = net[kind], kind == "ext_grid"
    live, movable = net.connected(table, "bus"), supply | table.flag("controllable", kind == "gen")
    table.note(~live, f"{OWN_UNITS}Units out of service are left out")
    table.note(live & ~movable, f"{OWN_UNITS}Uncontrollable ones keep their output, unless candidates bound them")
    units = pd.DataFrame({"bus": net.bus.ids[table.rows_of("bus", net.bus)]}, table.ids)
    for power, word in _POWERS.items():
        output = np.zeros(len(table)) if supply else balanced_power(table, power)
        # A generator holds its voltage within its Mvar limits, controllable or not.
        bounded = movable | (kind == "gen" and power == "q")
        low, high = (np.where(bounded, table.number(f"{end}_{power}_{word}", np.nan), np.nan) for end in ("min", "max"))
        if power == "p" and not supply:
            table.note(
                live & movable & np.isnan(low + high), f"{OWN_UNITS}A missing MW limit is the unit's own output, for"
            )
        low, high = (
            np.where(np.isnan(low), -np.inf if supply else np.fmin(output, high), low),
            np.where(np.isnan(high), np.inf if supply else np.fmax(output, low), high),
        )
        units["cost" if power == "p" else "cost_q"], curves = _costs(net, table, power, low, high)
        if power == "p" and kind != "storage":
            units["cost_curve"] = curves
        if kind == "storage":  # pandapower counts charging as positive.
            output, low, high = -output, -high, -low
        units[f"{power}_{word}"], units[f"{power}_min_{word}"], units[f"{power}_max_{word}"] = output, low, high
    stores = table.number("max_e_mwh", np.inf) < np.inf
    table.note(live & (kind == "storage"), f"{OWN_UNITS}Storage is a unit that discharges when positive")
    units["coupled_by"] = np.where(stores, STORAGE, "").astype(object)
    v_set_pu = table.number("vm_pu") if kind in ("ext_grid", "gen") else np.nan
    units["cost_up"], units["cost_down"] = _redispatch_costs(net, table)
    units["participation"] = np.maximum(table.number("slack_weight", np.nan), 0.0)
    return units.assign(v_set_pu=v_set_pu, slack=supply | table.flag("slack", False))[live]


def read_links(net: Net) -> pd.DataFrame:
    """The DC lines in service, with the voltage and the Mvar range of each end."""
    table = net["dcline"]
    live, max_mw = net.connected(table, "from_bus", "to_bus"), table.number("max_p_mw", np.nan)
    links = pd.DataFrame({"p_mw": table.number("p_mw"), "in_units": True}, table.ids)
    # pandapower's optimal power flow keeps a line to the direction of its schedule.
    links["min_mw"] = np.where(links["p_mw"] < 0, -max_mw, 0.0 * max_mw)
    links["max_mw"] = np.where(links["p_mw"] < 0, 0.0 * max_mw, max_mw)
    links["efficiency"] = 1 - table.number("loss_percent", 0.0) / 100
    links["loss_mw"] = table.number("loss_mw", 0.0)
    for end in ("from", "to"):
        links[f"{end}_bus"] = net.bus.ids[table.rows_of(f"{end}_bus", net.bus)]
        links[f"{end}_pu"] = table.number(f"vm_{end}_pu")
        links[f"{end}_min_mvar"] = np.minimum(table.number(f"min_q_{end}_mvar", 0.0), 0.0)
        links[f"{end}_max_mvar"] = np.maximum(table.number(f"max_q_{end}_mvar", 0.0), 0.0)
    table.note(live, "DC lines are fixed units, '<id> from' and '<id> to', which a units table must also list")
    net.faults.notes += open_link_notes(table.ids[~live])
    # pandapower takes a line at rest as running backwards, so its standing loss is drawn at the from bus.
    at_rest = links["p_mw"] == 0
    links = seen_from_from_bus(links)
    links.loc[at_rest, "p_mw"] = links["loss_mw"]
    links.loc[at_rest, "loss_mw"] = links["efficiency"] * links["p_mw"]
    return links[live]


def _dc_terminal(links: pd.DataFrame, end: str) -> pd.DataFrame:
    columns = {
        "bus": links[f"{end}_bus"],
        **dict.fromkeys(["p_mw", "p_min_mw", "p_max_mw"], injections_mw(links)[end]),
        **{"q_mvar": 0.0, "q_min_mvar": links[f"{end}_min_mvar"], "q_max_mvar": links[f"{end}_max_mvar"]},
        **{"cost": np.nan, "cost_q": np.nan, "v_set_pu": links[f"{end}_pu"], "slack": False},
    }
    return pd.DataFrame(columns).set_axis(links.index + f" {end}")


def _costs(net: Net, table: Elements, power: str, low: Floats, high: Floats) -> tuple[Floats, np.ndarray]:
    """Each unit's flat price, and its `cost_curve`."""
    costs, word = np.full(len(table), np.nan), _POWERS[power]
    cost_curves = np.full(len(table), "", object)
    polynomial, piecewise = net["poly_cost"], net["pwl_cost"]
    terms = [polynomial.number(f"c{power}2_eur_per_{word}2", 0.0), polynomial.number(f"c{power}1_eur_per_{word}", 0.0)]
    coefficients = np.column_stack([*terms, np.zeros(len(polynomial))])
    # Every row has Mvar terms, so zeros there say nothing.
    mine = (polynomial.text("et") == table.kind) & ((power == "p") | coefficients.any(axis=1))
    for row, unit in zip(np.flatnonzero(mine), polynomial.rows_of("element", table, mine)[mine], strict=True):
        costs[unit] = polynomial_slope(coefficients[row], low[unit], high[unit])
        cost_curves[unit] = polynomial_curve(coefficients[row], low[unit], high[unit])
    mine = (piecewise.text("et") == table.kind) & (piecewise.text("power_type") == power)
    malformed, curves = np.zeros(len(piecewise), bool), piecewise.cells("points").to_numpy()
    for row, unit in zip(np.flatnonzero(mine), piecewise.rows_of("element", table, mine)[mine], strict=True):
        costs[unit], cost_curves[unit] = _piecewise(curves[row], low[unit], high[unit])
        malformed[row] = np.isnan(costs[unit])
    piecewise.refuse(malformed, "points is not a list of adjoining [from, to, slope]", "Correct it.")
    return costs, cost_curves


def _redispatch_costs(net: Net, table: Elements) -> tuple[Floats, Floats]:
    """The prices of raising and of lowering each unit, where `poly_cost` states them."""
    polynomial = net["poly_cost"]
    mine = polynomial.text("et") == table.kind
    units = polynomial.rows_of("element", table, mine)[mine]
    up, down = np.full((2, len(table)), np.nan)
    up[units] = abs(polynomial.number("redispatch_up_eur_per_mw", np.nan))[mine]
    down[units] = abs(polynomial.number("redispatch_down_eur_per_mw", np.nan))[mine]
    return (down, up) if table.kind == "storage" else (up, down)


def _piecewise(points: object, low: float, high: float) -> tuple[float, str]:
    lists = (list, tuple, np.ndarray)
    if not isinstance(points, lists) or not all(isinstance(part, lists) and len(part) == 3 for part in points):
        return np.nan, ""
    starts, ends, slopes = np.array([[as_number(cell) for cell in part] for part in points]).reshape(-1, 3).T
    if not len(starts) or not (starts < ends).all() or (starts[1:] != ends[:-1]).any():
        return np.nan, ""
    breaks = np.r_[starts, ends[-1]]
    return piecewise_slope(breaks, slopes, low, high), piecewise_curve(breaks, slopes)
