"""Two-terminal and VSC DC lines: each is a link, with a unit of 0 MW for the Mvar of each converter."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.devices import add_fixed_link
from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import current_as_mva
from tcr.io.networks.links import open_link_notes
from tcr.io.networks.psse.branches import ends_of
from tcr.io.networks.psse.bridges import Bridges
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.topology import Topology, unique_ids
from tcr.io.networks.psse.units import bound, device_units, held_pu, mvar_per_mw

CURRENT_ORDER = 2  # MDC: SETVL is in amperes, not in MW
HOLDS_DC_VOLTAGE, HOLDS_MW = 1, 2  # a VSC's TYPE
_HOLDS_AC_VOLTAGE = 1  # a VSC's MODE


@dataclass
class Devices:
    """What DC lines and FACTS devices add to the network's tables."""

    links: list[pd.DataFrame] = field(default_factory=list)
    units: list[pd.DataFrame] = field(default_factory=list)
    lines: list[pd.DataFrame] = field(default_factory=list)


def _current_ka(power_mw: float, voltage_kv: float, resistance_ohm: float) -> float:
    """The current I at which (V + R I) I is this power, or NaN if there is none."""
    discriminant = voltage_kv**2 + 4 * resistance_ohm * power_mw
    if voltage_kv <= 0 or discriminant < 0:
        return np.nan
    return 2 * power_mw / (voltage_kv + math.sqrt(discriminant))


def _converter_ids(prefix: str, buses: pd.Series, names: pd.Series) -> list[str]:
    return [f"{prefix}-{bus}-{name}" for bus, name in zip(buses, names, strict=True)]


def add_two_terminal(case: Case, topology: Topology, devices: Devices, faults: Faults) -> None:
    """Links from the rectifier to the inverter. The record has no rating, so a link has no upper bound."""
    table = case["twotermdc"]
    if table.empty:
        return
    table = table.set_axis(unique_ids("TwoTerminalDc-" + table["name"], faults))
    terminals = {}
    for end in "ri":
        terminals[end] = topology.connect("D", table[f"ip{end}"], table["name"], table["mdc"] != 0)
        table[f"voltage{end}"] = topology.solved_pu(table[f"ip{end}"])
    live = terminals["r"]["live"] & terminals["i"]["live"]
    faults.notes += open_link_notes(table.index[~live])
    table = table[live]
    add_fixed_link(faults, "converter-mvar", table.index)
    capacitors = (table["xcapr"] != 0) | (table["xcapi"] != 0)
    faults.note(table.index, capacitors, "Commutating capacitors are left out, which overstates the Mvar drawn by")

    drawn_mva = np.array([_two_terminal_mva(line) for line in table.itertuples()], complex).reshape(-1, 2)
    what = "no current gives SETVL at the scheduled voltage VSCHD"
    faults.refuse("link", table.index, np.isnan(drawn_mva).any(axis=1), what, "Correct SETVL, VSCHD or RDC.")
    sent_mw, delivered_mw = drawn_mva[:, 0].real, -drawn_mva[:, 1].real
    efficiency = np.divide(delivered_mw, sent_mw, out=np.ones(len(table)), where=sent_mw > 0)
    columns = ends_of(terminals["r"][live], terminals["i"][live]) | {"p_mw": sent_mw, "efficiency": efficiency}
    devices.links.append(pd.DataFrame(columns).assign(min_mw=0.0, loss_mw=0.0, table="twotermdc", place=table["place"]))
    for end, end_mva in zip("ri", drawn_mva.T, strict=True):
        units = device_units(terminals[end][live], q_mvar=-end_mva.imag)
        devices.units.append(units.set_axis(_converter_ids("LccConverter", table[f"ip{end}"], table["name"])))


def _bridges(line: Any, end: str) -> Bridges:
    count, high, low, resistance, reactance, base_kv, ratio, tap, voltage_pu = (
        getattr(line, name + end) for name in ("nb", "anmx", "anmn", "rc", "xc", "ebas", "tr", "tap", "voltage")
    )
    return Bridges(count, high, low, resistance, reactance, voltage_pu * base_kv * ratio / (tap or 1.0))


def _two_terminal_mva(line: Any) -> tuple[complex, complex]:
    """What the rectifier and the inverter draw. VSCHD is the inverter's voltage plus RCOMP times the current."""
    if line.setvl == 0:
        return 0j, 0j
    if line.mdc == CURRENT_ORDER:
        current_ka = abs(line.setvl) / 1000
    elif line.setvl > 0:  # the rectifier's power
        current_ka = _current_ka(line.setvl, line.vschd, line.rdc - line.rcomp)
    else:  # the inverter's
        current_ka = _current_ka(-line.setvl, line.vschd, -line.rcomp)
    inverter_kv = line.vschd - line.rcomp * current_ka
    rectifier_kv = inverter_kv + line.rdc * current_ka
    if not inverter_kv > 0:
        return complex(np.nan), complex(np.nan)
    return (
        _bridges(line, "r").drawn_mva(rectifier_kv, current_ka, rectifier=True),
        _bridges(line, "i").drawn_mva(inverter_kv, current_ka, rectifier=False),
    )


def setvl_for(record: pd.Series, sent_mw: float) -> float:
    """The order, in the record's own terms, under which its rectifier draws this power."""
    line = record.copy()
    line["voltager"] = line["voltagei"] = 1.0  # the MW do not depend on them
    line["setvl"] = math.copysign(sent_mw, record["setvl"])
    for _ in range(20 if sent_mw else 0):  # the power is nearly in proportion to the order
        line["setvl"] *= sent_mw / _two_terminal_mva(line)[0].real
    return float(line["setvl"])


def add_vsc(case: Case, topology: Topology, devices: Devices, faults: Faults) -> None:
    """Links from the first converter to the second. One converter holds the DC voltage, and the other its MW."""
    table = case["vscdc"]
    if table.empty:
        return
    table = table.set_axis(unique_ids("VscDcTransmissionLine-" + table["name"], faults))
    first, second = ends = [_converters(table, number, topology) for number in "12"]
    live = first["live"] & second["live"]
    faults.notes += open_link_notes(table.index[~live])
    paired = first["type"] * second["type"] == HOLDS_DC_VOLTAGE * HOLDS_MW
    # PSS/E wants one of each, but other programs give both converters their MW.
    both_hold_mw = (first["type"] == HOLDS_MW) & (second["type"] == HOLDS_MW)
    paired |= both_hold_mw & (first["dcset"] * second["dcset"] <= 0)
    what = "of a VSC line's converters one must hold the DC voltage (TYPE 1), and the other its MW (TYPE 2)"
    faults.refuse("link", table.index, live & ~paired, what, "Correct their types.")
    live &= paired

    # All the power passes both converters, so the weaker one limits it.
    most_mw = np.fmin(first["most_mw"], second["most_mw"])
    links = []
    for name in table.index[live]:
        link = _vsc_link(first.loc[name], second.loc[name], table.loc[name, "rdc"], most_mw[name])
        links.append(link | {"table": "vscdc", "place": table.loc[name, "place"]})
    ordered_mw = first["dcset"].where(first["type"] == HOLDS_MW, second["dcset"]).abs()
    faults.note(table.index, live & (ordered_mw > most_mw), "A DCSET above a converter's rating is cut to that, for")
    own = pd.DataFrame(links, table.index[live], columns=None if links else ["p_mw"])
    faults.refuse("link", own.index, own["p_mw"].isna(), "no current gives DCSET at the DC voltage", "Correct DCSET.")
    devices.links.append(own)

    own = own.reindex(index=table.index, columns=["p_mw", "efficiency", "loss_mw"]).astype(float).fillna(0.0)
    injected_mw = (-own["p_mw"], own["efficiency"] * own["p_mw"] - own["loss_mw"])
    for end, end_mw in zip(ends, injected_mw, strict=True):
        ids = pd.Index(_converter_ids("VscConverter", end["ibus"], table["name"]), dtype=object)
        devices.units.append(_vsc_units(end.set_axis(ids), end_mw.set_axis(ids), topology, faults))


def _converters(table: pd.DataFrame, number: str, topology: Topology) -> pd.DataFrame:
    """One end of each line, with its `rating_mva` and the `most_mw` that leaves. Both are NaN if it has no rating."""
    end = table.filter(regex=f"{number}$").rename(columns=lambda name: name[:-1])
    status = (table["mdc"] != 0) & (end["type"] != 0)
    terminal = topology.connect("V", end["ibus"], table["name"], status)
    by_current_mva = current_as_mva(end["imax"].where(end["imax"] > 0) / 1000, topology.kv(end["ibus"]))
    rating_mva = np.fmin(end["smax"].where(end["smax"] > 0), by_current_mva)
    tangent = mvar_per_mw(end["acset"]).where(end["mode"] != _HOLDS_AC_VOLTAGE, 0.0)
    most_mw = rating_mva / np.hypot(1.0, tangent)
    return end.assign(**terminal, rating_mva=rating_mva, most_mw=most_mw, mvar_per_mw=tangent)


def _converter_loss_mw(converter: pd.Series, current_ka: float) -> float:
    """ALOSS and MINLOSS are in kW, and BLOSS in kW an ampere."""
    return max(converter["aloss"] / 1000 + converter["bloss"] * abs(current_ka), converter["minloss"] / 1000)


def _fed_mw(first: pd.Series, second: pd.Series, resistance_ohm: float, most_mw: float) -> tuple[float, float]:
    """What each converter feeds into the AC grid. For one that holds its MW, that is DCSET."""
    if first["type"] == second["type"]:
        cut = np.fmin(1.0, most_mw / max(abs(first["dcset"]), abs(second["dcset"]), 1e-9))
        return cut * first["dcset"], cut * second["dcset"]
    ordering, balancing = (first, second) if first["type"] == HOLDS_MW else (second, first)
    fed_mw = math.copysign(np.fmin(abs(ordering["dcset"]), most_mw), ordering["dcset"])
    dc_kv = balancing["dcset"]
    current_ka = 0.0  # towards the converter that holds its MW
    for _ in range(10):  # the loss depends only weakly on the current
        current_ka = _current_ka(fed_mw + _converter_loss_mw(ordering, current_ka), dc_kv, -resistance_ohm)
    other_fed_mw = -dc_kv * current_ka - _converter_loss_mw(balancing, current_ka)
    return (fed_mw, other_fed_mw) if ordering is first else (other_fed_mw, fed_mw)


def _vsc_link(first: pd.Series, second: pd.Series, resistance_ohm: float, most_mw: float) -> dict[str, Any]:
    first_fed_mw, second_fed_mw = _fed_mw(first, second, resistance_ohm, most_mw)
    # The straight line through this flow and through the losses at no flow.
    idle_loss_mw = max(_converter_loss_mw(first, 0.0) + _converter_loss_mw(second, 0.0), 0.0)
    p_mw = -first_fed_mw
    efficiency = (second_fed_mw + idle_loss_mw) / p_mw if abs(p_mw) > 10 * idle_loss_mw else 1.0
    loss_mw = efficiency * p_mw - second_fed_mw
    # Backwards it is the second converter that draws the most.
    backwards_efficiency = max(efficiency, 1 / efficiency)
    least_mw = -(most_mw - loss_mw) / backwards_efficiency
    bounds = {"min_mw": np.minimum(least_mw, p_mw), "max_mw": np.maximum(most_mw, p_mw)}
    return {
        **ends_of(first, second),
        **{"p_mw": p_mw, "efficiency": efficiency, "loss_mw": loss_mw, **bounds},
    }


def _vsc_units(end: pd.DataFrame, injected_mw: pd.Series, topology: Topology, faults: Faults) -> pd.DataFrame:
    """A converter holds a voltage with the Mvar that its rating leaves, or else a power factor."""
    holds = end["live"] & (end["mode"] == _HOLDS_AC_VOLTAGE)
    units = device_units(end, q_mvar=injected_mw * end["mvar_per_mw"])
    spare_mvar = np.sqrt((end["rating_mva"] ** 2 - injected_mw**2).clip(lower=0.0)).fillna(np.inf)
    low, high = np.fmin(end["minq"], end["maxq"]), np.fmax(end["minq"], end["maxq"])
    for column, stated in (("q_min_mvar", low), ("q_max_mvar", high)):
        units[column] = units[column].mask(holds, bound(stated).clip(-spare_mvar, spare_mvar))
    v_set_pu = held_pu(end["ibus"], end["vsreg"], end["acset"].where(holds), topology, faults)
    return units.assign(v_set_pu=v_set_pu)
