"""A PSS/E file with the set points, states and parameters of another version of its network."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.branches import BASE_MVA
from tcr.io.networks.psse.edits import Edits, Value
from tcr.io.networks.psse.hvdc import HOLDS_MW, setvl_for
from tcr.io.networks.psse.net import convert, parse, text_of, to_network
from tcr.io.networks.psse.topology import RATES
from tcr.io.networks.psse.transformers import STATUS_WITHOUT
from tcr.model.network import Network

# The id of a load or a shunt that is added to a bus with none.
_ADDED_ID = "TC"
_LINK_STATUS = {"twotermdc": "mdc", "vscdc": "mdc", "facts": "mode"}
# How closely the file, read again, must give each value. A link's losses are linear only near its saved flow.
_CHECKED = {
    "lines": dict.fromkeys(["in_service", "tap", "shift_deg", "r_pu", "x_pu", "b_pu", "rating_mw"], 1e-6),
    "units": {"in_service": 0.0, "p_mw": 1e-6},
    "links": {"in_service": 0.0, "p_mw": 0.05},
}


def write_psse(content: bytes, file: str, wanted: Network) -> bytes:
    """The RAW or RAWX file `content`, with each field changed in which `wanted` differs from it.

    Elements are the same where their ids are. `wanted` may have others besides, if they are out of service, and may
    have substations' switches as lines. A difference that the file cannot hold is refused by name.
    """
    with np.errstate(all="ignore"):
        saved = _Editor(content, file, wanted)
        saved.set_lines()
        saved.set_units()
        saved.set_links()
        saved.set_loads()
        saved.set_shunts()
        # A transformer's impedance depends on its ratio and angle, which must therefore be in the file first.
        written = saved.result()
        edited = _Editor(written, file, wanted)
        if len(lines := _differing(wanted.lines, saved.network.lines, "r_pu", "x_pu")):
            edited.set_impedances(lines)
            written = edited.result()
            edited = _Editor(written, file, wanted)
        _check(saved.network, edited.network, wanted, Faults(file))
    return written


def _differing(wanted: pd.DataFrame, saved: pd.DataFrame, *columns: str) -> pd.Index:
    """The ids that both tables have, and that differ in any of the columns."""
    ids = wanted.index.intersection(saved.index)
    new, old = (table.loc[ids, list(columns)].to_numpy(float) for table in (wanted, saved))
    return ids[~np.isclose(new, old, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=1)]


def _rates_mva(lines: pd.DataFrame) -> pd.DataFrame:
    """Rates A, B and C, with 0 for none."""
    rating = lines["rating_mw"]
    after = [np.minimum(rating * lines[f"{term}_ratio"], lines[f"{term}_mw"]) for term in ("emergency", "short_term")]
    return pd.concat([rating, *after], axis=1, keys=RATES).replace(np.inf, 0.0)


class _Editor:
    """The edits that bring one file's records to `wanted`."""

    def __init__(self, content: bytes, file: str, wanted: Network) -> None:
        self._content, self._wanted = content, wanted
        self._faults = Faults(file)
        self._case = parse(text_of(content, file), file)
        self._tables = convert(self._case, self._faults)
        self.network = to_network(self._tables, self._faults)
        self._edits = Edits()

    def result(self) -> bytes:
        self._faults.stop_if_any()
        return self._edits.applied(self._content, self._case)

    def _record(self, table: str, place: tuple[int, ...]) -> Any:
        records = self._case[table]
        return records[records["place"] == place].iloc[0]

    def set_lines(self) -> None:
        wanted, saved, own = self._wanted.lines, self.network.lines, self._tables.lines
        self._set_states()
        for name in _differing(wanted, saved, "tap", "shift_deg"):
            line = own.loc[name]
            if line["table"] == "transformer":
                winding = int(line["winding"])
                factor = wanted.loc[name, "tap"] / line["tap"]
                windv = factor * self._tables.transformers.stated_ratio(winding, line["place"])
                values = {f"windv{winding}": windv, f"ang{winding}": wanted.loc[name, "shift_deg"]}
                self._edits.set("transformer", line["place"], **values)
        for name in _differing(wanted, saved, "b_pu"):
            line = own.loc[name]
            if line["table"] == "acline":
                added_pu = (wanted.loc[name, "b_pu"] - line["b_pu"]) * BASE_MVA / self._case.base_mva
                self._edits.set("acline", line["place"], bpu=self._record("acline", line["place"])["bpu"] + added_pu)
        rates_mva = _rates_mva(wanted)
        for name in _differing(rates_mva, _rates_mva(saved), *RATES):
            line = own.loc[name]
            prefix = f"wdg{line['winding']:.0f}" if line["table"] == "transformer" else ""
            self._edits.set(line["table"], line["place"], **rates_mva.loc[name].add_prefix(prefix))

    def _set_states(self) -> None:
        closed, own = self._wanted.lines["in_service"], self._tables.lines
        for name in _differing(self._wanted.lines, own, "in_service"):
            line = own.loc[name]
            status = int(closed[name])
            if isinstance(line.get("element"), str):
                windings = own[own["element"] == line["element"]]
                opened = windings["winding"][~closed.reindex(windings.index, fill_value=False)]
                status = STATUS_WITHOUT[opened.iloc[0]] if len(opened) == 1 else int(opened.empty)
            self._edits.set(line["table"], line["place"], **{_LINK_STATUS.get(line["table"], "stat"): status})
        switches = self._tables.topology.switches.set_index("id").rename(columns={"closed": "in_service"})
        for name in _differing(self._wanted.lines, switches, "in_service"):
            self._edits.set("subswd", switches.loc[name, "place"], stat=int(closed[name]))

    def set_impedances(self, ids: pd.Index) -> None:
        wanted, own = self._wanted.lines.loc[ids], self._tables.lines.loc[ids]
        wanted_pu = wanted["r_pu"] + 1j * wanted["x_pu"]
        for name, line in own.iterrows():
            own_pu = wanted_pu[name] * self._case.base_mva / BASE_MVA
            if line["table"] == "acline":
                self._edits.set("acline", line["place"], rpu=own_pu.real, xpu=own_pu.imag)
            elif line["table"] in ("sysswd", "subswd"):
                self._edits.set(line["table"], line["place"], xpu=own_pu.imag)
        added_pu = wanted_pu - (own["r_pu"] + 1j * own["x_pu"])
        windings = own.assign(added_pu=added_pu)[own["table"] == "transformer"]
        if len(windings):
            for place, values in self._tables.transformers.impedance_fields(windings):
                self._edits.set("transformer", place, **values)

    def set_units(self) -> None:
        own = self._tables.units
        own = own[~own["exchange"]].rename(columns={"live": "in_service"})
        wanted = self._wanted.units
        for name in _differing(wanted, own, "in_service"):
            self._edits.set("generator", own.loc[name, "place"], stat=int(wanted.loc[name, "in_service"]))
        running = wanted[wanted["in_service"]]
        for column, field in (("p_mw", "pg"), ("q_mvar", "qg")):
            for name in _differing(running, own, column):
                self._edits.set("generator", own.loc[name, "place"], **{field: running.loc[name, column]})

        # The network holds a unit's own bus, so a new set point is for that bus.
        moved = _differing(self._wanted.buses, self.network.buses, "v_set_pu")
        at_bus = self.network.units["bus"].reindex(own.index)
        for name in own.index[own["v_set_pu"].notna() & at_bus.isin(moved)]:
            self._edits.set(
                "generator", own.loc[name, "place"], vs=self._wanted.buses["v_set_pu"][at_bus[name]], ireg=0
            )

    def set_links(self) -> None:
        for name in _differing(self._wanted.links, self.network.links, "p_mw", "in_service"):
            assert self._tables.links is not None
            link, wanted = self._tables.links.loc[name], self._wanted.links.loc[name]
            table, place, p_mw = link["table"], link["place"], float(wanted["p_mw"])
            record = self._record(table, place)
            if not wanted["in_service"]:
                self._edits.set(table, place, **{_LINK_STATUS[table]: 0})
            elif table == "facts":
                self._edits.set(table, place, pdes=p_mw)
            elif table == "twotermdc":
                self._edits.set(table, place, setvl=setvl_for(record, max(p_mw, 0.0)))
            else:
                fed_mw = {"1": -p_mw, "2": wanted["efficiency"] * p_mw - wanted["loss_mw"]}
                orders = {f"dcset{end}": mw for end, mw in fed_mw.items() if record[f"type{end}"] == HOLDS_MW}
                self._edits.set(table, place, **orders)

    def set_loads(self) -> None:
        """A bus's loads share the difference by their size."""
        wanted, loads = self._wanted, self._tables.loads
        loads = loads[loads["table"] == "load"]
        at_bus = self._saved_bus(loads["bus"])
        if wanted.loads is not None:
            at_bus = wanted.loads["bus"].reindex(loads.index).fillna(at_bus)
        for column, field in (("load_mw", "pl"), ("load_mvar", "ql")):
            stated = self._case["load"].set_index("place")[field].to_dict()
            added = self._added(column)
            size = loads[column].abs() + 1e-12
            shares = at_bus.map(added) * size / size.groupby(at_bus).transform("sum")
            for place, share in zip(loads["place"], shares, strict=True):
                if abs(share) > 0:
                    self._edits.set("load", place, **{field: stated[place] + share})
        added_mva = self._added("load_mw").to_frame().join(self._added("load_mvar"), how="outer").fillna(0.0)
        for bus, (mw, mvar) in added_mva[~added_mva.index.isin(at_bus)].iterrows():
            if (number := self._plain_bus(bus)) is not None:
                area, zone = (int(value) for value in self._tables.topology.records.loc[number, ["area", "zone"]])
                record: dict[str, Value] = {"ibus": number, "loadid": _ADDED_ID, "stat": 1, "area": area, "zone": zone}
                self._edits.added["load"].append(record | {"pl": mw, "ql": mvar})

    def set_shunts(self) -> None:
        """A bus's first switched shunt takes the difference, else its first fixed one."""
        shunts = self._tables.shunts.sort_values("table", ascending=False, kind="stable")
        shunts = shunts.set_index(self._saved_bus(shunts["bus"]))
        for bus, mvar in self._added("shunt_mvar").items():
            if bus in shunts.index:
                shunt = shunts.loc[[bus]].iloc[0]
                field = "binit" if shunt["table"] == "swshunt" else "bl"
                self._edits.set(shunt["table"], shunt["place"], **{field: shunt["shunt_mvar"] + mvar})
            elif (number := self._plain_bus(bus)) is None:
                continue
            elif self._case.version <= 30:
                self._edits.set("bus", self._tables.topology.records["place"][number], bl=mvar)
            else:
                record: dict[str, Value] = {"ibus": number, "shntid": _ADDED_ID, "stat": 1, "gl": 0.0, "bl": mvar}
                self._edits.added["fixshunt"].append(record)

    def _saved_bus(self, buses: pd.Series) -> pd.Series:
        return buses.map(lambda bus: self.network.bus_aliases.get(bus, bus))

    def _added(self, column: str) -> pd.Series:
        """By how much each wanted bus's load or shunt exceeds the file's, where they differ."""
        wanted, saved = self._wanted, self.network
        before = saved.buses[column].copy()
        if wanted.nodes is not None and saved.nodes is not None:
            # A bus that the wanted network has in parts gives each part what is on its nodes.
            new_bus = wanted.nodes["bus"].reindex(saved.nodes.index)
            moved = saved.nodes[new_bus.notna() & (new_bus != saved.nodes["bus"])]
            before = before.sub(moved.groupby("bus")[column].sum(), fill_value=0.0)
            before = before.add(moved.groupby(new_bus)[column].sum(), fill_value=0.0)
        added = wanted.buses[column] - before.reindex(wanted.buses.index, fill_value=0.0)
        return added[added.abs() > 1e-9].rename(column)

    def _plain_bus(self, bus: Any) -> int | None:
        """The number of a bus to which a record can be added, which is one with no nodes."""
        number = self._tables.topology.buses["number"].get(bus)
        if number is None or (self._case["subnode"]["ibus"] == number).any():
            what = "its load or shunt is to change, and the file has no record there that could take it"
            self._faults.add(f"bus {bus}", what, "Give the bus a load or a shunt of 0 in PSS/E.")
            return None
        return int(number)


def _check(saved: Network, written: Network, wanted: Network, faults: Faults) -> None:
    """Whatever was to change must be there when the file is read again."""
    switches = [] if saved.switches is None else saved.switches.index
    for table, tolerances in _CHECKED.items():
        target = getattr(wanted, table).drop(switches, errors="ignore")
        in_service = target["in_service"].to_numpy(bool)
        before, after = (getattr(network, table).reindex(target.index) for network in (saved, written))
        for column, tolerance in tolerances.items():
            new, old, found = (rows[column].astype(float).fillna(0.0) for rows in (target, before, after))
            changed = ~np.isclose(new, old, rtol=1e-9, atol=1e-12) & (in_service | (column == "in_service"))
            missed = changed & ~np.isclose(found, new, rtol=tolerance, atol=tolerance)
            what = (
                f"the file cannot be given its new {column}, since its record lacks that or something else decides it"
            )
            faults.refuse(table[:-1], target.index, missed, what, "Make that change in PSS/E, and run the study again.")
    faults.stop_if_any()
