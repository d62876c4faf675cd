"""What stays the same for every hour of a repair."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pandas as pd

from tcr.model.inputs import used_by, with_table_fields
from tcr.model.settings import Limit, Model, Physics, Settings
from tcr.model.traits import TRAITS, Traits

if TYPE_CHECKING:
    from tcr.model.contingency import Contingency
    from tcr.model.network import Network

SETTINGS = (
    "risk",
    "objective",
    "prices",
    "balance",
    "losses",
    "limit",
    "reactive_limits",
    "accept_unmodelled",
    "max_switched",
)


@dataclass(frozen=True, eq=False)
@with_table_fields(used_by("case"))
class Case:
    """The nominal network with the study's units, and the rules of the repair. An interval lasts `step_h` hours.

    The tables are the study's: the `switching` log, the `shifters` and `links` that may be moved, and the `supply`
    voltage of reference buses. Every other table that `tcr.model.inputs` declares for the case is a field too.

    `early_balance` marks a run that was stored before there was a setting `losses`, so that it is verified by the rules
    of its day: generation had to equal the load, and a unit that was off still took its share of an imbalance.
    """

    network: Network
    model: Model = "dc"
    physics: Physics = "linear"
    contingencies: tuple[str | Contingency, ...] = ()
    settings: Settings = field(default_factory=Settings)
    step_h: float = 1.0
    switching: pd.DataFrame | None = None
    shifters: pd.DataFrame | None = None
    links: pd.DataFrame | None = None
    supply: pd.DataFrame | None = None
    early_balance: bool = field(default=False, kw_only=True)

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> pd.DataFrame | None: ...

    def with_buses_of(self, calibrated: Network) -> Case:
        """With the busbars that a calibration has found split off. Here no line joins them."""
        buses = self.network.buses
        if len(calibrated.buses) <= len(buses):
            return self
        buses = pd.concat([buses, calibrated.buses.iloc[len(buses) :]])
        return replace(self, network=replace(self.network, buses=buses))

    @property
    def limit(self) -> Limit:
        return self.settings.limited(self.physics)

    @property
    def traits(self) -> Traits:
        return TRAITS[self.model]

    @property
    def has_storage(self) -> bool:
        """Whether some unit's energy is modelled."""
        return bool(self.network.units["max_mwh"].notna().any())

    @property
    def has_switches(self) -> bool:
        return self.switches is not None and not self.switches.empty

    @property
    def has_days_in_turn(self) -> bool:
        """Whether each day starts from the energy and the topology that the day before leaves."""
        return self.has_storage or self.has_switches

    @property
    def has_seams(self) -> bool:
        """Whether days are repaired apart, and then joined where a ramp between them breaks."""
        return self.has_ramps and not self.has_days_in_turn

    @property
    def has_ramps(self) -> bool:
        return bool((self.network.units["ramp_mw_per_h"] < float("inf")).any())
