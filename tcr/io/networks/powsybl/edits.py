"""Bringing a pypowsybl model to the set points, states and parameters of another version of its network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.differences import differing, on_buses_of
from tcr.io.networks.faults import Faults
from tcr.io.networks.powsybl import tables
from tcr.io.networks.powsybl.document import SIDES
from tcr.model.network import Network

_SAME_TAP = 1e-6


@dataclass(frozen=True)
class Edit:
    """One cell of `model.get_<table>()`. `leg` is the winding of a three-winding transformer, and else empty."""

    table: str
    element: str
    column: str
    old: Any
    new: Any
    leg: str = ""


def edit_model(model: Any, saved: Network, wanted: Network, faults: Faults) -> list[Edit]:
    """Change `model`, which reads as `saved`, in whatever `wanted` differs. Returns what was changed."""
    editor = _Editor(model, saved, wanted, faults)
    were_open = model.get_switches(attributes=["open"])["open"]
    editor.set_states()
    editor.set_outputs()
    editor.set_voltages()
    editor.set_loads()
    editor.set_shunts()
    editor.set_links()
    editor.set_taps()
    editor.set_impedances()
    editor.set_limits()
    # Among nodes and breakers, the library connects an element by its switches.
    are_open = model.get_switches(attributes=["open"])["open"]
    moved = are_open.index[are_open != were_open]
    return [*editor.edits, *(Edit("switches", name, "open", were_open[name], are_open[name]) for name in moved)]


class _Editor:
    def __init__(self, model: Any, saved: Network, wanted: Network, faults: Faults) -> None:
        self._model, self._saved, self._wanted, self._faults = model, saved, wanted, faults
        self._buses = on_buses_of(saved, wanted)
        self._kinds = model.get_identifiables()["type"]
        self._tables: dict[str, pd.DataFrame] = {}
        self.edits: list[Edit] = []

    def set_states(self) -> None:
        for line in differing(self._wanted.lines, self._saved.lines, "in_service"):
            closed = bool(self._wanted.lines.at[line, "in_service"])
            table, element, leg = self._branch(line)
            if table == "switches":
                self._model.update_switches(id=element, open=not closed)
            elif table == "tie_lines":
                for half in self._table(table).loc[element, ["boundary_line1_id", "boundary_line2_id"]]:
                    self._set("boundary_lines", half, "connected", closed)
            else:
                for side in {"boundary_lines": [""]}.get(table, leg or "12"):
                    self._set(table, element, f"connected{side}", closed, leg)
        stopped = ~self._wanted.units["in_service"].reindex(self._saved.units.index, fill_value=False).astype(bool)
        for unit in stopped.index[stopped & ~self._saved.units["exchange"]]:
            self._set(_TABLES[self._kinds[unit]], unit, "connected", False)
        for link in differing(self._wanted.links, self._saved.links, "in_service"):
            for station in self._table("hvdc_lines").loc[link, ["converter_station1_id", "converter_station2_id"]]:
                is_vsc = station in self._table("vsc_converter_stations").index
                self._set(f"{'vsc' if is_vsc else 'lcc'}_converter_stations", station, "connected", False)

    def set_outputs(self) -> None:
        wanted, saved = self._wanted.units, self._saved.units
        for unit in differing(wanted, saved, "p_mw"):
            table = _TABLES.get(self._kinds[unit])
            if table == "boundary_lines":
                more_mw = wanted.at[unit, "p_mw"] - saved.at[unit, "p_mw"]
                self._set(table, unit, "p0", self._table(table).at[unit, "p0"] - more_mw)
            elif table is not None:
                self._set(table, unit, "target_p", wanted.at[unit, "p_mw"])
        for unit in differing(wanted[~wanted["holds_voltage"] & ~wanted["exchange"]], saved, "q_mvar"):
            column = "local_target_q" if tables.is_renamed() else "target_q"
            self._set(_TABLES[self._kinds[unit]], unit, column, wanted.at[unit, "q_mvar"])

    def set_voltages(self) -> None:
        units = self._saved.units[self._saved.units["holds_voltage"]]
        ratio = self._buses["v_set_pu"] / self._saved.buses["v_set_pu"]
        moved = units.index[units["bus"].isin(differing(self._buses, self._saved.buses, "v_set_pu"))]
        generators = self._table("generators")
        for unit in moved.intersection(generators.index):
            for column in ("regulation_value", "local_target_v") if tables.is_renamed() else ("target_v",):
                if np.isfinite(target_kv := generators.at[unit, column]):
                    self._set("generators", unit, column, target_kv * ratio[units.at[unit, "bus"]])

    def set_loads(self) -> None:
        """The loads of a bus keep their shares of it."""
        assert self._saved.loads is not None
        for own, column in (("load_mw", "p0"), ("load_mvar", "q0")):
            for bus in differing(self._buses, self._saved.buses, own):
                drawn = self._table("loads").loc[self._saved.loads.index[self._saved.loads["bus"] == bus], column]
                shares = (
                    abs(drawn) / abs(drawn).sum() if drawn.any() else pd.Series(1 / max(len(drawn), 1), drawn.index)
                )
                more = self._buses.at[bus, own] - self._saved.buses.at[bus, own]
                for load, value in (drawn + more * shares).items():
                    self._set("loads", str(load), column, value)

    def set_shunts(self) -> None:
        """Each bank of equal sections takes as much of the difference as whole sections can."""
        shunts = self._table("shunt_compensators")
        shunts = shunts[shunts["connected"].astype(bool) & (shunts["model_type"] == "LINEAR")]
        at_bus = shunts["bus_id"].map(lambda bus: self._saved.bus_aliases.get(bus, bus))
        at_bus = shunts["bus_breaker_bus_id"].where(shunts["bus_breaker_bus_id"].isin(self._saved.buses.index), at_bus)
        for bus in differing(self._buses, self._saved.buses, "shunt_mvar"):
            more_mvar = self._buses.at[bus, "shunt_mvar"] - self._saved.buses.at[bus, "shunt_mvar"]
            for shunt, bank in shunts[at_bus == bus].iterrows():
                section_siemens = self._table("linear_shunt_compensator_sections").at[shunt, "b_per_section"]
                section_mvar = section_siemens * self._saved.buses.at[bus, "kv"] ** 2
                more = np.round(more_mvar / section_mvar) if section_mvar else 0
                count = int(np.clip(bank["section_count"] + more, 0, bank["max_section_count"]))
                self._set("shunt_compensators", str(shunt), "section_count", count)
                more_mvar -= (count - bank["section_count"]) * section_mvar

    def set_links(self) -> None:
        """A set point is what the sending end draws, which for a link that runs backwards is its to end."""
        links = self._wanted.links
        for link in differing(links[links["in_service"]], self._saved.links, "p_mw"):
            p_mw, efficiency = links.loc[link, ["p_mw", "efficiency"]]
            sides = ("RECTIFIER", "INVERTER") if p_mw >= 0 else ("INVERTER", "RECTIFIER")
            self._set("hvdc_lines", link, "converters_mode", "SIDE_1_{}_SIDE_2_{}".format(*sides))
            self._set("hvdc_lines", link, "target_p", p_mw if p_mw >= 0 else -p_mw * max(efficiency, 1 / efficiency))

    def set_taps(self) -> None:
        """Each changer goes to its nearest tap. What is left of a difference goes into that tap's own figures."""
        wanted, saved = self._wanted.lines, self._saved.lines
        turned = differing(wanted, saved, "shift_deg")
        for line in turned:
            self._turn("phase", line, "alpha", offset=saved.at[line, "shift_deg"] - wanted.at[line, "shift_deg"])
        for line in differing(wanted, saved, "tap").difference(turned):
            factor = saved.at[line, "tap"] / wanted.at[line, "tap"]
            table, element, leg = self._branch(line)
            if not self._turn("ratio", line, "rho", factor=factor) and table.endswith("transformers"):
                self._scale(table, element, f"rated_u{leg or 1}", 1 / factor, leg)

    def set_impedances(self) -> None:
        wanted, saved = self._wanted.lines, self._saved.lines
        # A tap brings its own share of a change.
        turned = differing(wanted, saved, "shift_deg", "tap")
        for own, column in (("r_pu", "r"), ("x_pu", "x")):
            for line in differing(wanted, saved[saved[own] != 0], own):
                table, element, leg = self._branch(line)
                if line in turned and self._saved.taps is not None and self._follows_tap(line):
                    continue
                factor = wanted.at[line, own] / saved.at[line, own]
                if table == "tie_lines":
                    for half in self._table(table).loc[element, ["boundary_line1_id", "boundary_line2_id"]]:
                        self._scale("boundary_lines", half, column, factor)
                elif table not in ("switches", "hvdc_lines"):
                    self._scale(table, element, column + leg, factor, leg)

    def set_limits(self) -> None:
        """All of a branch's limits follow its rate A."""
        wanted, saved = self._wanted.lines, self._saved.lines
        factors = (wanted["rating_mw"] / saved["rating_mw"])[differing(wanted, saved, "rating_mw")]
        for line, factor in factors[np.isfinite(factors) & (factors > 0)].items():
            _, element, leg = self._branch(str(line))
            limits = self._model.get_loading_limits(all_attributes=True).reset_index()
            limits = limits[limits["element_id"].isin([element, *element.split(" + ")]) & (limits["value"] < 1e9)]
            limits = limits[limits["side"] == SIDES[leg]] if leg else limits
            keys = ["element_id", "side", "type", "acceptable_duration", "group_name"]
            self._model.update_loading_limits(limits.assign(value=limits["value"] * factor).set_index(keys)[["value"]])

    def _follows_tap(self, line: str) -> bool:
        taps = self._saved.taps
        assert taps is not None
        return taps.loc[taps["line"] == line, "x_factor"].nunique() > 1

    def _turn(self, kind: str, line: str, column: str, *, factor: float = 1.0, offset: float = 0.0) -> bool:
        """Move a tap changer to `factor` times its present value, plus `offset`. False if there is none."""
        _, element, leg = self._branch(line)
        changers, steps = (self._table(f"{kind}_tap_changer{name}").reset_index() for name in ("s", "_steps"))
        changers, steps = (
            table[(table["id"] == element) & ((table["side"] == SIDES[leg]) | (not leg))] for table in (changers, steps)
        )
        if changers.empty:
            return False
        values, present = steps.set_index("position")[column], int(changers["tap"].iloc[0])
        wanted = factor * values[present] + offset
        tap = int(abs(values - wanted).idxmin())
        side = {"side": SIDES[leg]} if leg else {}
        getattr(self._model, f"update_{kind}_tap_changers")(id=element, tap=tap, **side)
        self.edits.append(Edit(f"{kind}_tap_changers", element, "tap", present, tap, leg))
        if abs(values[tap] - wanted) > _SAME_TAP:
            update = getattr(self._model, f"update_{kind}_tap_changer_steps")
            update(id=element, position=tap, **side, **{column: float(wanted)})
        return True

    def _branch(self, line: str) -> tuple[str, str, str]:
        """The table, the element and the winding that a line stands for."""
        if whole := self._saved.lines.at[line, "element"]:
            return "3_windings_transformers", whole, line[-1]
        return _TABLES[self._kinds[line]], line, ""

    def _table(self, name: str) -> pd.DataFrame:
        """As it was before any edit of it."""
        if name not in self._tables:
            read = getattr(self._model, f"get_{name}")
            self._tables[name] = read(attributes=columns) if (columns := _columns(name)) else read(all_attributes=True)
        return self._tables[name]

    def _scale(self, table: str, element: str, column: str, factor: float, leg: str = "") -> None:
        self._set(table, element, column, self._table(table).at[element, column] * factor, leg)

    def _set(self, table: str, element: str, column: str, new: Any, leg: str = "") -> None:
        old = self._table(table).at[element, column]
        if new != old:
            getattr(self._model, f"update_{table}")(id=element, **{column: np.asarray(new).item()})
            self.edits.append(Edit(table, element, column, old, new, leg))


def _columns(table: str) -> list[str]:
    """Those to read of a table that has deprecated ones."""
    voltage = ["regulation_value", "local_target_v"] if tables.is_renamed() else ["target_v"]
    machine = ["connected", "target_p", "local_target_q" if tables.is_renamed() else "target_q"]
    return {
        "generators": [*machine, *voltage],
        "batteries": machine,
        "vsc_converter_stations": ["connected"],
        "shunt_compensators": [*tables.PLACE, "model_type", "section_count", "max_section_count"],
        "ratio_tap_changers": ["side", "tap"],
    }.get(table, [])


_TABLES = {
    "LINE": "lines",
    "TWO_WINDINGS_TRANSFORMER": "2_windings_transformers",
    "TIE_LINE": "tie_lines",
    "BOUNDARY_LINE": "boundary_lines",
    "HVDC_LINE": "hvdc_lines",
    "SWITCH": "switches",
    "GENERATOR": "generators",
    "BATTERY": "batteries",
}
