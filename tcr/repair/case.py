"""What stays the same for every hour of a repair."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tcr.settings import Model, Physics, Settings

if TYPE_CHECKING:
    from tcr.grid.network import Network

SETTINGS = ("risk", "objective", "balance")


@dataclass(frozen=True, eq=False)
class Case:
    """The nominal network with the study's units, and the rules of the repair. An interval lasts `step_h` hours."""

    network: Network
    model: Model = "dc"
    physics: Physics = "linear"
    contingencies: tuple[str, ...] = ()
    settings: Settings = field(default_factory=Settings)
    step_h: float = 1.0

    @property
    def feeder(self) -> bool:
        return self.model == "lindistflow"

    @property
    def has_ramps(self) -> bool:
        return bool((self.network.units["ramp_mw_per_h"] < float("inf")).any())
