"""What the repair was asked to do, worked out afresh from the case and the belief."""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.belief import Belief, HourlyRatings
from tcr.model.case import Case
from tcr.model.contingency import resolve
from tcr.model.controls import Controls
from tcr.model.network import Network
from tcr.model.schedule import Schedule
from tcr.model.spans import follows
from tcr.model.switches import with_switching
from tcr.model.timeline import Timeline
from tcr.verifier.cost_curves import CostCurves
from tcr.verifier.couplings import COUPLINGS
from tcr.verifier.grids import GRID_MODELS
from tcr.verifier.hourly import HourlyNetworks
from tcr.verifier.limits.monitored import MonitoredLimits
from tcr.verifier.switching import StatedSwitching
from tcr.verifier.tolerances import ROUNDING_MW, flow_noise

# The kinds of control that `setpoints` states. All others stand in `actions`.
SETPOINT_KINDS = ("p_mw", "q_mvar")


class Task:
    """The controls, limits, couplings and outages of the hours of `schedule`, on the nominal and calibrated networks.

    The first controls are the units' MW, so a unit's position is also that of its control.

    Attributes:
        version: the certificates' format version.
        start, lowest, highest: each control's value in the candidate, and its range.
        lower, upper: the bounds on each move from `start`.
        follows: the hours that begin where the one before them ends.
        lacks_neighbour: the hours that a coupling may tie to one whose certificate is not at hand.
        is_blocked: the units that take no share of an imbalance.
        switching: what the certificates open and close. The networks have it, but for the `unswitched` one.
        is_linear: whether every limit is linear in the moves. If not, the repair was iterated.
    """

    def __init__(
        self,
        case: Case,
        belief: Belief,
        schedule: Schedule,
        version: int,
        borders_gap: Annotated[Bools, "n_hour"],
        switching: StatedSwitching,
    ) -> None:
        self.case, self.belief, self.schedule, self.version = case, belief, schedule, version
        network = case.network
        self.times = schedule.times
        self.n_hour, self.n_unit = len(self.times), len(network.units)
        self.n_bus, self.n_line = len(network.buses), len(network.lines)
        self.follows: Annotated[Bools, "n_hour"] = follows(self.times, case.step_h)
        self.grid_model = GRID_MODELS[case.model]
        self.noise = flow_noise(case, has_voltages=self.grid_model.has_voltages)

        self.controls = Controls(case)
        self.start, self.lowest, self.highest = self.controls.range(schedule)
        self.cost_curves = CostCurves.of(self.controls.segments(schedule))
        self.lower, self.upper = self._move_bounds()

        self.contingencies = case.contingencies if self.grid_model.has_outages else ()
        self.contingency_names = pd.Index([each.name for each in resolve(network, self.contingencies)], dtype=object)
        self.n_contingency = len(self.contingency_names)
        self.has_outages = self.n_contingency > 0
        self.curative_mw = _curative_mw(network.units)
        self.has_curative_moves = self.has_outages and bool((self.curative_mw > 0).any())
        self.n_stage = 1 + self.has_outages + self.has_curative_moves
        self.is_blocked = self._blocked_units()

        self.limits = MonitoredLimits(self)
        couplings = [coupling(self) for coupling in COUPLINGS]
        self.couplings = [coupling for coupling in couplings if len(coupling.units)]
        self.lacks_neighbour: Annotated[Bools, "n_hour"] = borders_gap & bool(self.couplings)

        calibrated = belief.network_of(case)
        self.switching = switching
        log = with_switching(case, switching.actions).switching
        self.calibrated = HourlyNetworks(self, calibrated, Timeline(log, belief.seen))
        self.unswitched = self.calibrated
        if not switching.actions.empty:
            self.unswitched = HourlyNetworks(self, calibrated, Timeline(case.switching, belief.seen))
        is_as_nominal = (belief.seen is None or belief.seen.empty) and _are_alike(network, calibrated)
        self.nominal = self.calibrated if is_as_nominal else HourlyNetworks(self, network, Timeline(log))
        self.ratings_follow_loading = self.has_outages and self.ratings(slice(0, 1)).emergency is not None
        self.is_linear = case.physics == "linear" and not self.ratings_follow_loading

    def ratings(self, hours: slice) -> HourlyRatings:
        return self.belief.hourly_ratings(self.case, self.times[hours])

    def costs(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control"]:
        """For the interval."""
        return self.cost_curves.cost(moves) * self.case.step_h

    def hours_of(self, table: pd.DataFrame) -> Annotated[Ints, "n_row"]:
        return self.times.get_indexer(pd.DatetimeIndex(table["time"]))

    def locate_controls(self, kind_of_control: np.ndarray, kind: np.ndarray, ids: np.ndarray) -> Ints:
        """The control that each `kind` and id name, or -1."""
        names = zip(kind_of_control, self.controls.ids, strict=True)
        known = {name: control for control, name in enumerate(names)}
        return np.array([known.get(name, -1) for name in zip(kind, ids, strict=True)], int)

    @cached_property
    def control_names(self) -> list[str]:
        controls = self.controls
        nouns = np.where(np.isin(controls.kind, SETPOINT_KINDS), "unit", controls.bound_kind)
        return [f"{noun} {name}" for noun, name in zip(nouns, controls.ids, strict=True)]

    def _move_bounds(self) -> tuple[Annotated[Floats, "n_hour n_control"], Annotated[Floats, "n_hour n_control"]]:
        """A candidate that is outside its range only by rounding may stay there."""
        lower = self.lowest - self.start
        upper = self.highest - self.start
        lower[(lower > 0) & (lower < ROUNDING_MW)] = 0.0
        upper[(upper < 0) & (upper > -ROUNDING_MW)] = 0.0
        return lower, upper

    def _blocked_units(self) -> Annotated[Bools, "n_hour n_unit"]:
        case, units = self.case, self.case.network.units
        shares_losses = case.physics == "ac" and participation.is_given(units)
        shares_imbalance = shares_losses or self.has_outages or self.belief.forecasts is not None
        is_blocked = participation.blocked(units, self.schedule.lower, self.schedule.upper)
        return is_blocked & (shares_imbalance and not case.early_balance)


def _curative_mw(units: pd.DataFrame) -> Annotated[Floats, "n_unit"]:
    """A unit that has no price is never moved, not even after an outage."""
    curative_mw = np.nan_to_num(units["curative_mw"].to_numpy(float), posinf=np.inf)
    if "priced" in units:
        return np.where(units["priced"].to_numpy(bool), curative_mw, 0.0)
    return curative_mw


def _are_alike(one: Network, other: Network) -> bool:
    if one.changes is None or other.changes is None:
        change_alike = one.changes is other.changes
    else:
        change_alike = one.changes.equals(other.changes)
    return change_alike and one.lines.equals(other.lines) and one.buses.equals(other.buses)
