"""What a simulation is asked for, and what it gives back."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.belief import Belief
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.model.settings import Limit, Physics
from tcr.model.study import Study
from tcr.simulation.operation import Operation


@dataclass(frozen=True)
class Scenario:
    """The knobs that every task shares.

    Clean meters have Gaussian noise and state it. With `field` they state nothing, have heavy tails, gaps and dropouts,
    and read a plant that the model cannot match exactly. `noise` multiplies the task's usual meter noise. `faults` is
    the number of wrong parameters: None for the task's usual number, 0 for a sound model. Weather lifts a
    rating to at most `headroom` times the static one.
    """

    seed: int = 0
    field: bool = False
    noise: float = 1.0
    faults: int | None = None
    history_hours: int = 360
    test_hours: int = 96
    headroom: float = 1.2

    def __post_init__(self) -> None:
        if not (self.noise > 0 and min(self.history_hours, self.test_hours) >= 1 and (self.faults or 0) >= 0):
            raise ValueError(f"noise and hours must be positive, and faults not negative: {self}")

    @property
    def variant(self) -> str:
        return "field" if self.field else "clean"

    def random(self, purpose: str) -> np.random.Generator:
        """One stream a purpose, so that more noise, say, leaves the faults and the hours as they were."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True, eq=False)
class Truth:
    """The grid as it really is. `rating_mw` is times by the ids of the lines that follow the weather.

    `faults` holds a (kind, id) pair for each wrong parameter, as the findings name them. `switching` is
    what the lines really did, and `supply` the voltage that the reference bus really held, both as in a study.
    `actuals` holds each hour's real `load_mw` and `available_mw`, in the form of measurements. The grid must survive
    the `contingencies` and keep its `interfaces`, and a rating bounds `limit` unless it is `unmonitored`. A `plant`
    says by how much a dispatch overloads each line, in place of the equations of `network`.
    """

    network: Network
    physics: Physics = "linear"
    rating_mw: pd.DataFrame | None = None
    faults: frozenset[tuple[str, str]] = frozenset()
    limit: Limit = "mw"
    switching: pd.DataFrame | None = None
    supply: pd.DataFrame | None = None
    actuals: pd.DataFrame | None = None
    contingencies: tuple[str | Contingency, ...] = ()
    reactive_limits: bool = False
    plant: Callable[[Operation], Floats] | None = None
    interfaces: pd.DataFrame | None = None
    unmonitored: pd.DataFrame | None = None

    @classmethod
    def claimed_by(cls, study: Study) -> Truth:
        """The linear grid as the study describes it."""
        tables = ("switching", "supply", "contingencies", "interfaces", "unmonitored")
        return cls(study.network, **{name: getattr(study, name) for name in tables})

    def told_to(self, study: Study) -> Study:
        """The study as the oracle knows it."""
        return replace(study, switching=self.switching, supply=self.supply)

    def belief(self) -> Belief:
        """What the oracle repairs on."""
        return Belief.trusting(self.network, self.rating_mw)


@dataclass(frozen=True, eq=False)
class Simulation:
    """An ordinary study and, apart from it, its truth and the oracle's setpoints and actions for its hours."""

    study: Study
    truth: Truth
    oracle: pd.DataFrame
    credit: str
    oracle_actions: pd.DataFrame | None = None
