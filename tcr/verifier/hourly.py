"""The networks that the hours pass through. A *pair* is an hour with one of its networks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.changes import highest_within, lowest_within
from tcr.model.contingency import resolve
from tcr.model.controls import Effect
from tcr.model.network import Network
from tcr.model.timeline import Timeline
from tcr.physics.slack import Headroom
from tcr.verifier.grids.grid import Grid, Operation, Outage, at_buses
from tcr.verifier.grouping import groups, marked
from tcr.verifier.islands import Islands, find_islands

if TYPE_CHECKING:
    from tcr.verifier.task import Task


@dataclass(frozen=True, eq=False)
class Variant:
    """One network with the `pairs` that have it, and their sorted `hours`. `effect` is that of the controls on it."""

    task: Task
    network: Network
    effect: Effect
    outages: list[Outage]
    pairs: Annotated[Ints, "n_hour"]
    hours: Annotated[Ints, "n_hour"]

    def operation(self, all_moves: Annotated[Floats, "n_all_hours n_control"]) -> Operation:
        network, effect, hours = self.network, self.effect, self.hours
        schedule, moves = self.task.schedule, all_moves[hours]
        candidate_mw = schedule.candidate[hours, : self.task.n_unit]
        candidate_mvar = schedule.candidate_mvar[hours]
        injection_mw = at_buses(network, candidate_mw) + network.link_injection_mw - schedule.load_mw[hours]
        injection_mvar = at_buses(network, candidate_mvar) - schedule.load_mvar[hours]
        unit_mw = candidate_mw + moves @ effect.unit_mw
        return Operation(
            injection_mw=injection_mw + moves @ effect.injection_mw,
            injection_mvar=injection_mvar + moves @ effect.injection_mvar,
            unit_mw=unit_mw,
            unit_mvar=candidate_mvar,
            link_mw=network.links["p_mw"].to_numpy(float) + moves @ effect.link_mw,
            shift_deg=network.lines["shift_deg"].to_numpy(float) + moves @ effect.shift_deg,
            load_mvar=schedule.load_mvar[hours],
            supply_pu=schedule.supply_pu[hours],
            headroom=Headroom.of(network.units, unit_mw, schedule.lower[hours], schedule.upper[hours]),
        )


class HourlyNetworks:
    """The nominal or the calibrated `network` over the task's hours.

    Pairs are sorted by `hour`. `order` is a pair's place within its hour, which the certificates call `topology`.
    """

    def __init__(self, task: Task, network: Network, timeline: Timeline) -> None:
        self.task, self.network = task, network
        passed = timeline.variants(network, task.times, task.case.step_h)
        self._networks = passed.networks
        self._grids: dict[int, Grid] = {}
        self._outages_on: dict[Network, list[Outage]] = {}
        self.variant: Annotated[Ints, "n_pair"] = passed.variant
        self.hour: Annotated[Ints, "n_pair"] = passed.hour
        self.order: Annotated[Ints, "n_pair"] = passed.order

    def pair(self, hour: Ints, order: Ints) -> Ints:
        """The pair that has this `order` within each hour, or -1."""
        pair = np.searchsorted(self.hour, hour) + order
        next_hours_first = np.searchsorted(self.hour, hour, "right")
        return np.where((order >= 0) & (pair < next_hours_first), pair, -1)

    def hours_of(self, pairs: Ints) -> Annotated[Bools, "n_hour"]:
        return marked(self.hour[pairs], self.task.n_hour)

    def variants(self, hours: slice) -> Iterator[Variant]:
        """Each distinct network of these hours. Hours in which other units share an imbalance count as distinct."""
        task, pairs = self.task, self._pairs_in(hours)
        for number, own in groups(self.variant[pairs]):
            network = self._networks[number]
            effect, outages = task.controls.effect(network), self._outages(number)
            is_blocked = task.is_blocked[self.hour[pairs[own]]]
            for blocked, is_alike in participation.alike_hours(is_blocked):
                alike = pairs[own[is_alike]]
                own_network = participation.with_blocked(network, blocked)
                yield Variant(task, own_network, effect, outages, alike, self.hour[alike])

    def is_lost(
        self, hour: Annotated[Ints, "n_row"], contingency: Annotated[Ints, "n_row"]
    ) -> Annotated[Bools, "n_row n_unit"]:
        """The units that the contingency takes, in any of the hour's networks."""
        is_lost = np.zeros((len(hour), self.task.n_unit), bool)
        for number, pairs in groups(self.variant):
            rows = np.flatnonzero(np.isin(hour, self.hour[pairs]))
            for each, own in groups(contingency[rows]):
                is_lost[np.ix_(rows[own], self._outages(number)[each].units)] = True
        return is_lost

    def network_in(self, pair: int) -> Network:
        return self._networks[self.variant[pair]]

    def is_secured(self, pair: int, contingency: int) -> Annotated[Bools, "n_bus"]:
        """The buses that a contingency does not cut off."""
        number = self.variant[pair]
        if number not in self._grids:
            self._grids[number] = self.task.grid_model(self._networks[number])
        after = self._grids[number].after(self._outages(number)[contingency])
        return np.ones(self.task.n_bus, bool) if after is None else after.is_secured

    def lowest(self, table: str, column: str, hours: slice) -> Annotated[Floats, "n_hour n_row"]:
        """A column's lowest value in each hour."""
        return lowest_within(self.network, table, column, self.task.times[hours], self.task.case.step_h).astype(float)

    def highest(self, table: str, column: str, hours: slice) -> Annotated[Floats, "n_hour n_row"]:
        return highest_within(self.network, table, column, self.task.times[hours], self.task.case.step_h).astype(float)

    @cached_property
    def islands(self) -> Islands:
        return find_islands(self)

    def _pairs_in(self, hours: slice) -> Ints:
        return np.arange(*np.searchsorted(self.hour, [hours.start, hours.stop]))

    def _outages(self, variant: int) -> list[Outage]:
        """What each contingency takes. That of a busbar follows what is connected to it at the time."""
        network = self.network if self.network.changes is None else self._networks[variant]
        if network not in self._outages_on:
            contingencies = resolve(network, self.task.contingencies)
            self._outages_on[network] = [Outage.of(network, each) for each in contingencies]
        return self._outages_on[network]
