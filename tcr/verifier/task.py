"""What the repair was asked to do, worked out afresh from the case and the belief."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model import participation
from tcr.model.belief import Belief, HourlyRatings
from tcr.model.case import Case
from tcr.model.contingency import resolve
from tcr.model.controls import Controls
from tcr.model.network import Network
from tcr.model.schedule import Schedule
from tcr.model.spans import follows
from tcr.model.timeline import Timeline
from tcr.physics.slack import Headroom
from tcr.verifier.ac import BoundedOperation, candidate_losses_mw
from tcr.verifier.grids import Operation, Outage, at_buses
from tcr.verifier.tolerances import ROUNDING_MW, noise

_NOUNS = {"p_mw": "unit {}", "q_mvar": "unit {}", "shift_deg": "shifter {}", "link_mw": "link {}"}


class Task:
    """The controls, their bounds, the outages and the two models of the grid, for the hours of `schedule`.

    `start`, `lowest` and `highest` are hours by controls; `lower` and `upper` bound the moves from `start`. `version`
    is the certificates' format version. `exact` says that every limit is linear in the moves. `cut` marks the hours
    that a ramp may tie to one whose certificate is not at hand.
    """

    def __init__(self, case: Case, belief: Belief, schedule: Schedule, version: int, cut: Bools) -> None:
        self.case, self.belief, self.schedule, self.version, self.cut = case, belief, schedule, version, cut
        self.times, self.hours, self.noise = schedule.times, len(schedule.times), noise(case)
        network = case.network
        self.units, self.lines = len(network.units), len(network.lines)

        self.controls = controls = Controls(case)
        self.control_names = [_NOUNS[kind].format(name) for kind, name in zip(controls.kind, controls.ids, strict=True)]
        self.start, self.lowest, self.highest = controls.range(schedule)
        self.lower, self.upper = self.lowest - self.start, self.highest - self.start
        self.lower[(self.lower > 0) & (self.lower < ROUNDING_MW)] = 0.0
        self.upper[(self.upper < 0) & (self.upper > -ROUNDING_MW)] = 0.0
        self.ramp_mw = network.units["ramp_mw_per_h"].to_numpy(float) * case.step_h
        self.chained = follows(self.times, case.step_h)

        contingencies = () if case.feeder else resolve(network, case.contingencies)
        self.outage_names = pd.Index([each.name for each in contingencies], dtype=object)
        self.outages = [
            Outage(_at(network.lines, each.lines), _at(network.units, each.units), _at(network.links, each.links))
            for each in contingencies
        ]
        self.curative_mw = np.nan_to_num(network.units["curative_mw"].to_numpy(float), posinf=np.inf)
        if "priced" in network.units:
            self.curative_mw = np.where(network.units["priced"].to_numpy(bool), self.curative_mw, 0.0)
        self.curative = bool(self.outages) and bool((self.curative_mw > 0).any())
        # The intact grid, each outage at once, and each outage after its curative moves.
        self.stages = 1 + bool(self.outages) + self.curative

        shares_losses = case.physics == "ac" and participation.is_given(network.units)
        shares_imbalance = shares_losses or bool(self.outages) or belief.forecasts is not None
        self.blocked = participation.blocked(network.units, schedule.lower, schedule.upper)
        self.blocked &= shares_imbalance and not case.early_balance

        self.calibrated = Model(self, replace(belief.network, units=network.units, links=network.links), belief.seen)
        same = (belief.seen is None or belief.seen.empty) and network.lines.equals(belief.network.lines)
        self.nominal = self.calibrated if same else Model(self, network, None)
        self.follows_loading = bool(self.outages) and self.ratings(slice(0, 1)).emergency is not None
        self.exact = case.physics == "linear" and not self.follows_loading

    def ratings(self, hours: slice) -> HourlyRatings:
        return self.belief.ratings(self.times[hours], self.case.step_h)

    def operation(self, hours: Ints, moves: Floats) -> Operation:
        """`moves` has a row for every hour."""
        network, schedule, controls, moves = self.case.network, self.schedule, self.controls, moves[hours]
        unit_mw, unit_mvar = schedule.candidate[hours, : self.units], schedule.candidate_mvar[hours]
        injection_mw = at_buses(network, unit_mw) + network.link_injection_mw - schedule.load_mw[hours]
        injection_mvar = at_buses(network, unit_mvar) - schedule.load_mvar[hours]
        return BoundedOperation(
            injection_mw + moves @ controls.injection_mw,
            injection_mvar + moves @ controls.injection_mvar,
            unit_mw + moves[:, : self.units],
            unit_mvar,
            network.links["p_mw"].to_numpy(float) + moves @ self.link_of_control,
            network.lines["shift_deg"].to_numpy(float) + moves @ controls.shift_deg,
            schedule.load_mvar[hours],
            schedule.supply_pu[hours],
            Headroom.of(network.units, unit_mw + moves[:, : self.units], schedule.lower[hours], schedule.upper[hours]),
        )

    def ramps(self, moves: Floats) -> Floats:
        """Hours by units: the change of each setpoint into each hour, and NaN where the one before is not known."""
        setpoint_mw = (self.start + moves)[:, : self.units]
        before_mw = np.where(self.chained[:, None], np.roll(setpoint_mw, 1, axis=0), self.schedule.previous_mw)
        return setpoint_mw - before_mw

    def costs(self, moves: Floats) -> Floats:
        """Hours by controls, for the interval."""
        return np.where(moves > 0, self.controls.cost_up, self.controls.cost_down) * abs(moves) * self.case.step_h

    def control(self, kinds: np.ndarray, kind: np.ndarray, ids: np.ndarray) -> Ints:
        """The position of each control that a `kind` and an id name, or -1. `kinds` gives every control's kind."""
        known = {name: place for place, name in enumerate(zip(kinds, self.controls.ids, strict=True))}
        return np.array([known.get(name, -1) for name in zip(kind, ids, strict=True)], int)

    @cached_property
    def link_of_control(self) -> Floats:
        """Controls by links."""
        is_link = self.controls.kind[:, None] == "link_mw"
        return (is_link & (self.controls.ids[:, None] == self.case.network.links.index.to_numpy(object))).astype(float)


@dataclass(frozen=True, eq=False)
class Islands:
    """A row for each hour, topology and island that balances itself.

    `pair` is the hour and topology, `reference` the island's bus, and `group` its row of `matrix`, which is distinct
    islands by controls. The candidate generates `generation_mw` there, and must generate `imbalance_mw` more.
    """

    pair: Ints
    reference: Ints
    group: Ints
    generation_mw: Floats
    imbalance_mw: Floats
    matrix: Floats


class Model:
    """A network in the topologies that the hours pass through. A pair is an hour with one of its topologies."""

    def __init__(self, task: Task, network: Network, seen: pd.DataFrame | None) -> None:
        self._task, self.network = task, network
        passed = Timeline(task.case.switching, seen).topologies(network, task.times, task.case.step_h)
        self._in_service = passed.in_service
        self.hour, self.topology, self.order = passed.hour, passed.topology, passed.order

    def pair(self, hour: Ints, order: Ints) -> Ints:
        """The pair of each hour's topology of that `order`, or -1."""
        first, beyond = np.searchsorted(self.hour, hour), np.searchsorted(self.hour, hour, "right")
        return np.where((order >= 0) & (first + order < beyond), first + order, -1)

    def topologies(self, hours: slice) -> Iterator[tuple[Network, Ints]]:
        """Each topology of these hours, with its pairs."""
        pairs = np.arange(*np.searchsorted(self.hour, [hours.start, hours.stop]))
        for number in np.unique(self.topology[pairs]).tolist():
            network = self.network.switched(self._in_service[number])
            own = pairs[self.topology[pairs] == number]
            for blocked, alike in participation.alike_hours(self._task.blocked[self.hour[own]]):
                yield participation.with_blocked(network, blocked), own[alike]

    @cached_property
    def islands(self) -> Islands:
        """A feeder's substation supplies whatever its units do not, so its island has no balance."""
        task, parts, losses = self._task, [], []
        case = task.case
        allows_for_losses = case.physics == "ac" and case.settings.balance == "load" and not case.early_balance
        groups: dict[bytes, int] = {}
        matrix: dict[int, Floats] = {}
        for network, pairs in self.topologies(slice(0, task.hours)):
            supplied = (network.buses["role"].to_numpy()[network.references] == "reference") & task.case.feeder
            buses, hours = len(network.buses), self.hour[pairs]
            members = sp.csr_array((np.ones(buses), (network.island, np.arange(buses))))[np.flatnonzero(~supplied)]
            balance, references = (members @ task.controls.injection_mw.T).toarray(), network.references[~supplied]
            own = np.split(members.indices, members.indptr[1:-1])[: len(references)]
            group = np.array([groups.setdefault(np.sort(each).tobytes(), len(groups)) for each in own], int)
            matrix |= dict(zip(group.tolist(), balance, strict=True))

            generation_mw = task.start[hours, : task.units] @ balance[:, : task.units].T
            imbalance_mw = (task.schedule.load_mw[hours] - network.link_injection_mw) @ members.T - generation_mw
            if task.case.settings.balance == "keep":
                _keep_totals(self.network.island[references], np.diff(members.indptr), generation_mw, imbalance_mw)
            losses_mw = np.zeros(imbalance_mw.shape)
            if allows_for_losses and (imbalance_mw < -ROUNDING_MW).any():
                candidate = task.operation(hours, np.zeros(task.start.shape))
                losses_mw = candidate_losses_mw(task.case, network, candidate)[:, ~supplied]
            losses.append(losses_mw.ravel())
            by_island = np.tile(references, len(pairs)), np.tile(group, len(pairs))
            parts.append((np.repeat(pairs, len(group)), *by_island, generation_mw.ravel(), imbalance_mw.ravel()))
        pair, reference, group, generation_mw, imbalance_mw = map(np.concatenate, zip(*parts, strict=True))
        imbalance_mw = _less_losses(imbalance_mw, np.concatenate(losses), self.hour[pair], group)
        imbalance_mw[abs(imbalance_mw) < ROUNDING_MW] = 0.0
        order = np.lexsort((reference, pair))
        rows = np.reshape([matrix[number] for number in range(len(groups))], (len(groups), task.controls.count))
        return Islands(pair[order], reference[order], group[order], generation_mw[order], imbalance_mw[order], rows)

    def island(self, pair: Ints, reference: Ints) -> Ints:
        """The row of `islands` for each pair and reference bus, or -1."""
        buses = len(self.network.buses)
        return pd.Index(self.islands.pair * buses + self.islands.reference).get_indexer(pair * buses + reference)

    def missed_mw(self, moves: Floats) -> Floats:
        """For each row of `islands`, how far generation lies above its target."""
        islands = self.islands
        return (moves @ islands.matrix.T)[self.hour[islands.pair], islands.group] - islands.imbalance_mw


def _less_losses(imbalance_mw: Floats, losses_mw: Floats, hour: Ints, group: Ints) -> Floats:
    """A surplus of up to twice the candidate's AC losses stays. A larger one must come down to those losses.

    An island that lasts through several topologies of an hour counts with its largest losses.
    """
    losses_mw = pd.Series(losses_mw).groupby([hour, group]).transform("max").to_numpy()
    surplus_mw = np.maximum(-imbalance_mw, 0.0)
    kept_mw = np.where(surplus_mw <= 2 * losses_mw, surplus_mw, losses_mw)
    return imbalance_mw + kept_mw


def _keep_totals(whole: Ints, size: Ints, generation_mw: Floats, imbalance_mw: Floats) -> None:
    """Under `balance = "keep"` an island that generates keeps its total, and a part switched off it meets its load.

    `whole` is the island that each part belongs to with no switching. The largest part makes up for the others.
    """
    for island in np.unique(whole):
        parts = np.flatnonzero(whole == island)
        largest, generating = parts[size[parts].argmax()], generation_mw[:, parts].sum(axis=1) != 0
        imbalance_mw[generating, largest] = -imbalance_mw[:, parts[parts != largest]].sum(axis=1)[generating]


def _at(table: pd.DataFrame, ids: tuple[str, ...]) -> Ints:
    return np.array([table.index.get_loc(name) for name in ids], int)
