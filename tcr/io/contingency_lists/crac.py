"""A CRAC's contingencies, thresholds and range actions as a study's tables.

A CNEC is a branch with its thresholds at one instant: in the intact grid, or after one contingency.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.contingency_lists.crac_file import CracFile
from tcr.io.networks.faults import Faults
from tcr.io.networks.limits import current_as_mva
from tcr.io.study.ids import Ids, element_ids
from tcr.model.aliases import by_kind
from tcr.model.network import Network
from tcr.model.tables.crac import CONTRACT
from tcr.names import listed

# What OpenRAO charges by default for a degree or a MW, so that nothing moves for no gain.
_DEGREE_COST, _MW_COST = 0.01, 0.001
_UNUSED = {
    "angle_cnecs": "limits on angles are not held",
    "voltage_cnecs": "limits on voltages are not held",
    "network_actions": "network actions are not used",
    "counter_trade_range_actions": "counter-trading is not used",
}
# These matter only to OpenRAO's own reports, or are read.
_KNOWN_KEYS = {
    *("type", "version", "info", "id", "name", "timestamp", "instants", "networkElementsNamePerId", "contingencies"),
    *("flowCnecs", "angleCnecs", "voltageCnecs", "networkActions", "counterTradeRangeActions"),
    *("pstRangeActions", "hvdcRangeActions", "injectionRangeActions"),
}


@dataclass(frozen=True)
class Crac:
    """`tables` has the rows for `crac`, `contingencies`, `unmonitored`, `shifters` and `links`."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def read_crac(file: CracFile, network: Network) -> Crac:
    """What could make a certificate false is refused. What is only stricter here, or unused, gets a warning."""
    reader = _Reader(file, network)
    contingencies = reader.contingencies()
    cnecs = reader.cnecs()
    rates = reader.rates(cnecs)
    shifters, links = reader.shifters(), reader.links()
    reader.units()
    reader.name_the_rest()
    reader.faults.stop_if_any()
    columns = [column.name for column in CONTRACT.columns]
    bounds = pd.DataFrame([*rates, *reader.bounds], columns=columns)
    tables = {"crac": bounds, "contingencies": contingencies, "shifters": shifters, "links": links}
    tables["unmonitored"] = _unmonitored(cnecs, contingencies, network)
    return Crac(tables, [f"{text}: {listed(dict.fromkeys(names))}" for text, names in reader.warnings.items()])


def _unmonitored(cnecs: pd.DataFrame, contingencies: pd.DataFrame, network: Network) -> pd.DataFrame:
    """Each line with no CNEC, and each other line with the outages after which it has none."""
    lines = network.lines
    monitored = pd.Index(cnecs["line"].unique())
    is_open = (contingencies["kind"] == "line") & contingencies["id"].isin(lines.index[~network.live])
    pairs = pd.MultiIndex.from_product([monitored, contingencies["contingency"][~is_open].unique()])
    pairs = pairs.difference(pd.MultiIndex.from_frame(cnecs[["line", "contingency_id"]]), sort=False)
    rows = [*((line, None) for line in lines.index.difference(monitored)), *pairs]
    return pd.DataFrame(rows, columns=["line", "contingency"])


class _Reader:
    def __init__(self, file: CracFile, network: Network) -> None:
        self._file, self._network = file, network
        self.faults = Faults(file.file)
        self.warnings: dict[str, list[str]] = defaultdict(list)
        self.bounds: list[tuple[str, str, float, None]] = []
        self._kind_of_instant = file["instants"]["kind"]
        self._ids = {"line": element_ids(network)[0], "unit": Ids("unit", network.units.index)}
        self._ids["link"] = Ids("link", network.links.index)

    def _own_ids(self, kind: str, names: Iterable[str]) -> np.ndarray:
        """The network's id for each, or None."""
        renames = by_kind(self._network.aliases)[kind]
        texts = pd.Series([renames.get(name, name) for name in names], dtype=object).astype("category")
        return self._ids[kind].names(self._ids[kind].positions(texts))

    def _warn(self, text: str, names: Iterable[str]) -> None:
        if names := list(names):
            self.warnings[text] += names

    def contingencies(self) -> pd.DataFrame:
        elements = self._file["contingency_elements"]["network_element_id"]
        rows = pd.DataFrame({"contingency": elements.index, "kind": None, "id": None})
        for kind in ("link", "unit", "line"):  # a boundary line is a line, and also the unit at its end
            found = self._own_ids(kind, elements)
            rows.loc[pd.notna(found), "kind"] = kind
            rows["id"] = rows["id"].mask(pd.notna(found), found)
        is_off = elements.isin(self._network.disconnected).to_numpy()
        self._warn("what is switched off is not lost again", elements[is_off])
        what = "it is no line, transformer, unit or link in service, and an outage here loses nothing else"
        named = pd.Index(elements + " of contingency " + elements.index)
        self.faults.refuse("element", named, rows["id"].isna() & ~is_off, what, "Name the branches that it takes out.")
        return rows.dropna()

    def cnecs(self) -> pd.DataFrame:
        """The flow CNECs that count, each with its `line`."""
        cnecs = self._file["flow_cnecs"]
        counts = cnecs["optimized"] | cnecs["monitored"]
        self._warn("these CNECs are neither optimised nor monitored, and are left out", cnecs.index[~counts])
        self._warn("CNECs that are only monitored are held like the others", cnecs.index[counts & ~cnecs["optimized"]])
        cnecs = cnecs[counts].assign(line=self._own_ids("line", cnecs["network_element_id"][counts]))
        is_line = cnecs["line"].isin(self._network.lines.index)
        self.faults.refuse("CNEC", cnecs.index, ~is_line, "its element is no line of the network", "Correct it.")
        return cnecs[is_line]

    def rates(self, cnecs: pd.DataFrame) -> list[tuple[str, str, float, str]]:
        """Each line's tightest threshold for each rate. Rate B holds for good, so also an outage instant's."""
        limits = self._file["thresholds"].join(cnecs, how="inner")
        limits["mva"] = self._in_mva(limits) - limits["reliability_margin"]
        what = "its thresholds, less their reliability margin, do not allow a flow both ways"
        self.faults.refuse("CNEC", limits.index, ~(limits["mva"] > 0), what, "Give it a min below 0 and a max above.")
        self._warn("the tighter threshold holds both ways on", limits["line"][limits["min"] != -limits["max"]])

        kind = limits["instant"].map(self._kind_of_instant)
        limits["stage"] = np.select([kind == "PREVENTIVE", kind == "CURATIVE"], ["intact", "for good"], "at first")
        by_outage = limits.groupby(["line", "stage", "contingency_id"])["mva"].min()
        varies = by_outage.groupby(["line", "stage"]).nunique() > 1
        self._warn("the tightest threshold holds after every outage on", varies[varies].index.get_level_values("line"))
        mixed = (limits["unit"] == "MEGAWATT").groupby(limits["line"]).nunique() > 1
        self._warn("in the AC flow all thresholds are in the unit of the tightest on", mixed.index[mixed])

        # A flow's MW are no more than its MVA.
        tightest_unit = limits.sort_values("mva").groupby("line")["unit"].first()
        rated_in = tightest_unit.map({"MEGAWATT": "mva"}).fillna("current")
        stages = {"rate_a_mw": ["intact"], "rate_b_mw": ["for good", "at first"], "rate_c_mw": ["at first"]}
        return [
            (rate, str(line), mva, rated_in[line])
            for rate, own in stages.items()
            for line, mva in limits[limits["stage"].isin(own)].groupby("line")["mva"].min().items()
        ]

    def _in_mva(self, limits: pd.DataFrame) -> np.ndarray:
        """The tighter of each threshold's two directions. Amperes count at the nominal voltage of their side."""
        lines = self._network.lines.loc[limits["line"]]
        from_kv, to_kv = (self._network.buses["kv"][lines[end]].to_numpy() for end in ("from_bus", "to_bus"))
        at_from = (limits["side"] == "ONE").to_numpy()
        # The sides of half a tie line are not those of the whole.
        is_half = limits["line"].str.contains(" + ", regex=False) & (limits["line"] != limits["network_element_id"])
        kv = np.where(is_half, np.minimum(from_kv, to_kv), np.where(at_from, from_kv, to_kv))
        end_ratio = np.where(is_half, 1.0, np.where(at_from, lines["from_end_ratio"], lines["to_end_ratio"]))
        permanent_mva = self._lowest_ratings_mw()[lines.index].to_numpy() * end_ratio
        is_share = limits["unit"] == "PERCENT_IMAX"
        what = "its threshold is a share of the permanent limit, and the network gives none"
        self.faults.refuse("CNEC", limits.index, is_share & np.isinf(permanent_mva), what, "Give it in amperes.")
        mva_each = np.select([is_share, limits["unit"] == "AMPERE"], [permanent_mva, current_as_mva(1e-3, kv)], 1.0)
        return np.fmin(-limits["min"], limits["max"]).to_numpy() * mva_each

    def _lowest_ratings_mw(self) -> pd.Series:
        rating_mw, changes = self._network.lines["rating_mw"], self._network.changes
        if changes is None:
            return rating_mw
        at_other_times = changes[changes["column"] == "rating_mw"].groupby("id", observed=True)["value"].min()
        return np.fmin(rating_mw, at_other_times.reindex(rating_mw.index))

    def _usable(self, table: str) -> Iterator[tuple[Any, pd.DataFrame]]:
        """The range actions that the repair may use as it likes, each with its ranges."""
        preventive, ranges = self._file.preventive_actions(), self._file["ranges"]
        for action in self._file[table].itertuples():
            own = ranges[ranges.index == action.Index]
            if action.Index not in preventive:
                self._warn("range actions that are curative or conditional are not used", [action.Index])
            elif action.group_id:
                self._warn("range actions that must move together are not used", [action.Index])
            elif (own["range_type"] == "RELATIVE_TO_PREVIOUS_TIME_STEP").any():
                self._warn("range actions with a limit from hour to hour are not used", [action.Index])
            else:
                self._warn("activation costs are not counted", [action.Index] if action.activation_cost > 0 else [])
                yield action, own

    def _range(self, action: Any, ranges: pd.DataFrame, start: float, *, start_varies: bool) -> tuple[float, float]:
        """What all of an action's ranges allow. It is empty where that cannot be said once for all hours."""
        relative = ranges["range_type"] != "ABSOLUTE"
        if relative.any() and start_varies:
            self._warn("range actions are not used whose range is relative to a set point that varies", [action.Index])
            return np.inf, -np.inf
        offset = np.where(relative, start, 0.0)
        return np.nanmax([-np.inf, *(ranges["min"] + offset)]), np.nanmin([np.inf, *(ranges["max"] + offset)])

    def _varies(self, name: str, column: str) -> bool:
        changes = self._network.changes
        return changes is not None and bool(((changes["id"] == name) & (changes["column"] == column)).any())

    def _element(self, kind: str, action: Any, name: str) -> str | None:
        (own_id,) = self._own_ids(kind, [name])
        is_open = kind == "line" and own_id is not None and not self._network.lines["in_service"].get(own_id, False)
        if own_id is None or is_open:
            self._warn(f"range actions on what is no {kind} in service are not used", [action.Index])
            return None
        return own_id

    def _bound(self, name: str, **values: float) -> None:
        self.bounds += [(kind, name, value, None) for kind, value in values.items() if np.isfinite(value)]

    def shifters(self) -> pd.DataFrame:
        costs = {}
        for action, ranges in self._usable("pst_range_actions"):
            if (line := self._element("line", action, action.network_element_id)) is None:
                continue
            angles_deg = self._file.tap_angles_deg[action.network_element_id]
            low, high = self._range(action, ranges, action.initial_tap, start_varies=self._varies(line, "shift_deg"))
            allowed_deg = angles_deg[(angles_deg.index >= low) & (angles_deg.index <= high)]
            if len(allowed_deg):
                self._bound(line, shift_min_deg=allowed_deg.min(), shift_max_deg=allowed_deg.max())
                tap_cost = np.fmax(action.variation_cost_up, action.variation_cost_down)
                costs[line] = tap_cost / angles_deg.diff().abs().mean() if tap_cost > 0 else _DEGREE_COST
        return pd.DataFrame({"line": list(costs), "cost": list(costs.values())})

    def links(self) -> pd.DataFrame:
        costs = {}
        for action, ranges in self._usable("hvdc_range_actions"):
            if (link := self._element("link", action, action.network_element_id)) is None:
                continue
            low, high = self._range(action, ranges, action.initial_set_point, start_varies=self._varies(link, "p_mw"))
            if low <= high:
                self._bound(link, min_mw=low, max_mw=high)
                mw_cost = np.fmax(action.variation_cost_up, action.variation_cost_down)
                costs[link] = mw_cost if mw_cost > 0 else _MW_COST
        return pd.DataFrame({"link": list(costs), "cost": list(costs.values())})

    def units(self) -> None:
        """A generator's output is its key times the action's set point."""
        every_key = self._file["network_element_ids_and_keys"]
        for action, ranges in self._usable("injection_range_actions"):
            keys = every_key[every_key.index == action.Index]
            if len(keys) != 1 or not keys["distribution_key"].item() > 0:
                self._warn("range actions that move several injections at once are not used", [action.Index])
                continue
            name, key = keys.iloc[0]
            low, high = self._range(action, ranges, np.nan, start_varies=True)  # the candidates say where it starts
            if low <= high and (unit := self._element("unit", action, name)) is not None:
                self._bound(unit, p_min_mw=key * low, p_max_mw=key * high)
                prices = np.nan_to_num([action.variation_cost_up, action.variation_cost_down]) / key
                if prices.any():
                    self._bound(unit, cost_up=prices[0], cost_down=prices[1])

    def name_the_rest(self) -> None:
        for table, text in _UNUSED.items():
            self._warn(text, self._file[table].index)
        document = self._file.document
        self._warn(
            "these parts of the file are not applied", (key for key in document.keys() - _KNOWN_KEYS if document[key])
        )
        extended = (cnec["id"] for cnec in document.get("flowCnecs") or () if cnec.get("extensions"))
        self._warn("the extensions of CNECs, such as limits on loop flows, are not held", extended)
