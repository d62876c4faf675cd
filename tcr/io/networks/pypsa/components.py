"""The components of a PyPSA network, with each attribute as snapshots by names whether it varies or not."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.pypsa.files import quietly
from tcr.names import bare_name

# The components that become units, and then the branches. The earlier has first claim on a name.
UNIT_KINDS, BRANCH_KINDS = ("Generator", "StorageUnit", "Store"), ("Line", "Transformer")
_OTHER_KINDS = ("Load", "ShuntImpedance", "Link", "Process", "Carrier", "GlobalConstraint")
# The kinds whose optimised sizes show that a network is solved, with the letter of their power.
_SIZED = {"Generator": "p", "StorageUnit": "p", "Store": "e", "Line": "s", "Transformer": "s", "Link": "p"}


class Components:
    """A network with its standard types applied, which is done on a copy."""

    def __init__(self, model: Any, faults: Faults) -> None:
        if model.has_scenarios:
            faults.add("scenarios", "a stochastic network is several", "Give one of them, from get_scenario.")
        if isinstance(model.snapshots, pd.MultiIndex):
            faults.add("investment periods", "each period is another grid", "Give the network of one period.")
        if not len(model.snapshots):
            faults.add("snapshots", "there is none", "Give the network at least one.")
        for component in model.components:
            _check_table(component, faults)
        faults.stop_if_any()
        self.faults, self.snapshots = faults, model.snapshots
        self._static: dict[str, pd.DataFrame] = {}
        self._active: dict[str, pd.DataFrame] = {}
        self.weightings: pd.DataFrame = model.snapshot_weightings.astype(float)
        with quietly():
            self._model, self._series = _static_copy(model), model
            try:
                self._model.calculate_dependent_values()
            except (KeyError, ValueError) as error:
                faults.add("lines, transformers", f"a standard type is unknown ({error})", "Correct or define it.")
                faults.stop_if_any()

    @cached_property
    def optimised(self) -> bool:
        return any((self.static(kind)[f"{size}_nom_opt"] > 0).any() for kind, size in _SIZED.items())

    def static(self, kind: str) -> pd.DataFrame:
        if kind not in self._static:
            table: pd.DataFrame = self._model.components[kind].static
            self._static[kind] = table.set_axis(table.index.astype(str).astype(object))
        return self._static[kind]

    def active(self, kind: str) -> pd.DataFrame:
        if kind not in self._active:
            table = self.static(kind)
            self._active[kind] = table[table["active"].astype(bool)]
        return self._active[kind]

    def ids(self, kind: str) -> pd.Series:
        """Names, or `transformer 7` for all of a kind where one is already an earlier kind's."""
        group = UNIT_KINDS if kind in UNIT_KINDS else BRANCH_KINDS
        names = self.static(kind).index
        shared = any(names.isin(self.static(earlier).index).any() for earlier in group[: group.index(kind)])
        prefix = {"StorageUnit": "storage unit"}.get(kind, kind.lower())
        if shared:
            self.faults.notes.append(f"Some names are used twice, so each {prefix} has the id '{prefix} <name>'.")
        return pd.Series(f"{prefix} " + names if shared else names, names, object)

    def varying(self, kind: str, attribute: str) -> pd.DataFrame:
        """Only the columns that the network holds as series."""
        series = self._series.components[kind].dynamic.get(attribute, pd.DataFrame(index=self.snapshots))
        return series.rename(columns=str).reindex(self.snapshots).astype(float)

    def series(self, kind: str, attribute: str, *, inactive: bool = False) -> pd.DataFrame:
        """An attribute of the active components, or with `inactive` of all. It is NaN where it is not set."""
        table = self.static(kind) if inactive else self.active(kind)
        static = table[attribute].astype(float).to_numpy() if attribute in table else np.full(len(table), np.nan)
        values = np.full((len(self.snapshots), len(table)), np.nan)
        if len(self._series.components[kind].dynamic.get(attribute, pd.DataFrame()).columns):
            values = self.varying(kind, attribute).reindex(columns=table.index).to_numpy(float)
        return pd.DataFrame(np.where(np.isnan(values), static, values), self.snapshots, table.index)

    def dispatch(self, kind: str, result: str = "p") -> pd.DataFrame:
        """The solved power if there is any, else the set one, else 0. A saved solution leaves out idle columns."""
        solved = self.varying(kind, result)
        if solved.notna().any(axis=None) and (solved != 0).any(axis=None):
            return solved.reindex(columns=self.active(kind).index).fillna(0.0)
        given_mw, taken_mw = (self.series(kind, f"p_{way}_set").fillna(0.0) for way in ("dispatch", "store"))
        return self.series(kind, "p_set").fillna(given_mw - taken_mw)

    def available(self, kind: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lowest and highest MW of the active generators or links, given what is committed or in maintenance."""
        table = self.active(kind)
        size_mw = self.size(kind, "p_nom")[table.index]
        committable = table["committable"].astype(bool)
        # The status of a modular one counts the modules that run.
        modular = committable & (table["p_nom_mod"] > 0)
        status = self.varying(kind, "status").reindex(columns=table.index).round(6)
        if not self.optimised:
            must_rest = (table["min_down_time"] - table["down_time_before"]).where(table["down_time_before"] > 0, 0)
            status = status.mask(np.arange(len(status))[:, None] < must_rest.to_numpy(float), 0.0)
        running_mw = status.fillna(1.0) * table["p_nom_mod"].where(modular, size_mw)
        running_mw = running_mw.where(committable & (status.notna() | self.optimised), size_mw, axis=1)
        lost_share = self.series(kind, "maintenance").fillna(0.0) * self.series(kind, "maintenance_pu").fillna(1.0)
        running_mw = running_mw * (1 - lost_share)
        # Nothing times an unlimited size is nothing.
        low_mw, high_mw = ((self.series(kind, f"p_{end}_pu") * running_mw).fillna(0.0) for end in ("min", "max"))
        return low_mw, high_mw

    def size(self, kind: str, attribute: str) -> pd.Series:
        """Each nominal power. An extendable one has what was optimised, or else what it has now."""
        table = self.static(kind)
        own = table[attribute].astype(float)
        if self.optimised:
            extended = table[f"{attribute}_opt"]
        else:
            fixed = table.reindex(columns=[f"{attribute}_set"]).iloc[:, 0].astype(float)
            extended = fixed.fillna(own.clip(table[f"{attribute}_min"], table[f"{attribute}_max"]))
        return own.mask(table[f"{attribute}_extendable"].astype(bool), extended).astype(float)


def _check_table(component: Any, faults: Faults) -> None:
    """PyPSA keeps a misspelt column as one of the user's own, and gives the attribute its default."""
    table, known = component.static, component.defaults.index
    faults.refuse(component.name, table.index, table.index.duplicated(), "the name is used twice", "Give each its own.")
    meant = {bare_name(name): name for name in known}
    for column in table.columns.difference(known):
        if attribute := meant.get(bare_name(str(column))):
            faults.add(f"{component.list_name}, column {column!r}", "PyPSA does not read it", f"Name it {attribute}.")


def _static_copy(model: Any) -> Any:
    """PyPSA's own copy takes every series along, and refuses a network that still holds its solver."""
    copy = type(model)()
    for kind in ("Bus", "LineType", "TransformerType", *UNIT_KINDS, *BRANCH_KINDS, *_OTHER_KINDS):
        if kind in model.all_components:
            copy.components[kind].static = model.components[kind].static.copy()
    return copy
