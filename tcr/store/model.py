"""What a run's repair was given, rebuilt from its stages. The repair and the verifier both read it from here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tcr.errors import InputError, Problem
from tcr.model.case import Case
from tcr.model.inputs import used_by
from tcr.model.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from tcr.model.belief import Belief
    from tcr.physics.ampacity.ratings import WeatherRatings
    from tcr.store.entry import Entry
    from tcr.store.manifest import Manifest
    from tcr.store.store import Store

CASE_TABLES = used_by("case")
STAGES = ("network", *CASE_TABLES, "candidates", "loads", "ampacity", "calibration", "feedback", "previous")


@dataclass(frozen=True, eq=False)
class StoredModel:
    """`entries` holds the stages that the run had, by name. Each is read when it is first needed."""

    entries: Mapping[str, Entry]
    model: Any
    physics: Any
    settings: Settings
    step_h: float
    early_balance: bool = False

    @classmethod
    def of(cls, store: Store, run: Manifest) -> StoredModel:
        """The model of a published run of any format version, with the digests of its files checked."""
        if store.is_pruned(run):
            what = f"run {run.run_id} was pruned, and its model with it"
            raise InputError(Problem(str(store.root), "", what, "Choose a current run."))
        entries = {name: entry for name in STAGES if (entry := store.entry(run, name))}
        for entry in entries.values():
            entry.require_intact()
        # Version 1 limited MW under any physics.
        implied = {"limit": "mw"} if run.format_version == 1 else {}
        settings = Settings.model_validate({"losses": "reference"} | implied | run.settings)
        return cls(entries, run.model, run.physics, settings, run.step_h, early_balance="losses" not in run.settings)

    @cached_property
    def case(self) -> Case:
        from tcr.model.commitment import may_stop, with_commitment

        tables = {name: self._load(name) for name in CASE_TABLES if name in self.entries}
        network = self._load("network")
        if self.physics == "ac" and "candidates" in self.entries and may_stop(network).any():
            network = with_commitment(network, self._load("candidates"), self.step_h)
        case = Case(network, self.model, self.physics, settings=self.settings, step_h=self.step_h, **tables)
        if "calibration" in self.entries:
            case = case.with_buses_of(self.calibration.network)
        return replace(case, early_balance=self.early_balance)

    @cached_property
    def ratings(self) -> WeatherRatings | None:
        return self._load("ampacity")

    @cached_property
    def calibration(self) -> Any:
        """The calibration of the run's format version, with any feedback from earlier certificates."""
        calibration = self._load("calibration")
        return replace(calibration, feedback=self._load("feedback")) if "feedback" in self.entries else calibration

    @cached_property
    def belief(self) -> Belief:
        belief = self.calibration.belief(self.ratings)
        # The calibration saw the units without their prices.
        return replace(belief, network=replace(belief.network, units=self.case.network.units))

    @cached_property
    def previous(self) -> pd.DataFrame | None:
        """The setpoints that the first ramps start from."""
        return self._load("previous")

    def candidates(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        return self.entries["candidates"].rows(start, end)

    def loads(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame | None:
        return self.entries["loads"].rows(start, end) if "loads" in self.entries else None

    def _load(self, stage: str) -> Any:
        return self.entries[stage].load() if stage in self.entries else None
