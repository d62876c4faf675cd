"""The rows of one topology over a span of hours."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.conditions import Stage
from tcr.limits.layout import INTACT, SIDES, CurativeMoves, Layout, RowIndex
from tcr.limits.models.model import State
from tcr.limits.offsets import AcOffsets
from tcr.limits.screening import largest_in_groups
from tcr.limits.topology import Topology
from tcr.repair.problem import ByLimit, Moves, RowValues

KEPT_TERMS = 8
NO_ROWS = RowValues.joined([])


@dataclass(frozen=True, eq=False)
class RowTerms:
    """Rows as sums over the state: Σ_j weight[:, j] · state[entry[:, j]]. A lower limit's weights are negated."""

    index: RowIndex
    entry: Annotated[Ints, "n_row n_term"]
    weight: Annotated[Floats, "n_row n_term"]

    def __getitem__(self, which: np.ndarray | slice) -> RowTerms:
        return RowTerms(self.index[which], self.entry[which], self.weight[which])


class TopologyRows:
    """Its keys are those of the first topology of a `Layout`.

    Attributes:
        base: the state with no move made, for every hour of the span. Under AC physics it is shifted, so that the
            linear model meets the AC flow at the latest moves.
        holds: the hours in which the topology holds.
        offsets: what else the AC flow adds, or None under linear physics.
    """

    def __init__(
        self, topology: Topology, layout: Layout, base: State, holds: Annotated[Bools, "n_hour"], curative: Ints
    ) -> None:
        self.model, self.layout, self.base, self.holds = topology.model, layout, base, holds
        self._monitored, self._screen, self._curative = topology.monitored, topology.screen, curative
        self._memo = topology.memo
        self.offsets: AcOffsets | None = None

    def frozen(self) -> TopologyRows:
        """A copy that later corrections leave alone."""
        frozen = copy(self)
        frozen.base = self.base.copy()
        frozen.offsets = None if self.offsets is None else self.offsets.copy()
        return frozen

    def state(self, hours: Ints, moves: Moves) -> State:
        return self.base[hours] + self.model.changes(moves)

    def with_curative(self, state: State, curative_mw: Annotated[Floats, "n_hour n_curative"]) -> State:
        """The state with curative moves made on the intact grid. The outage's own factors then apply to it."""
        moves = np.zeros((len(curative_mw), self.model.n_control))
        moves[:, self._curative] = curative_mw
        return state + self.model.changes(moves)

    def loading_mw(self, hours: Ints, state: State) -> Annotated[Floats, "n_hour n_line"]:
        """What each line's rating bounds in the intact grid."""
        loading_mw = abs(state[:, : self.model.n_line])
        if self.offsets is not None:
            is_rated = self.layout.rated_line >= 0
            loading_mw[:, self.layout.rated_line[is_rated]] += self.offsets.intact.size[hours][:, is_rated]
        return loading_mw

    def intact_above(self, hours: Ints, state: State, threshold: ByLimit) -> RowValues:
        """The rows of the intact grid that exceed their threshold."""
        values = self._monitored.values(state)[:, None] * SIDES
        if self.offsets is not None:
            values += self.offsets.intact.size[hours, None]
        is_above = values - self._monitored.intact_waiver > self.layout.in_stage(threshold, "normal")
        # Finding a few places among many is several times quicker in one dimension.
        places = is_above.ravel().nonzero()[0]
        if not len(places):
            return NO_ROWS
        hour, is_lower, quantity = np.unravel_index(places, is_above.shape)
        keys = self.layout.keys(is_lower, "normal", quantity)
        return RowValues(hours[hour], keys, values.take(places))

    def outages_above(
        self, hours: Ints, state: State, threshold: ByLimit, stage: Stage, curative: CurativeMoves, most: int | None
    ) -> RowValues:
        """The `most` worst rows of each of a stage's limits that exceed their threshold, or for None all of them."""
        screen, layout = self._screen, self.layout
        assert screen is not None
        own_threshold = layout.in_stage(threshold, stage) + self._monitored.waiver

        # Outages with curative moves or AC offsets are taken one by one, and the rest are screened together.
        one_by_one = set(curative) if self.offsets is None else set(curative) | self.offsets.contingencies
        found = list(self.each_outage_above(hours, state, own_threshold, sorted(one_by_one), stage, curative))
        if not one_by_one.issuperset(screen.outages.live.tolist()):
            skip = np.zeros(screen.outages.count, bool)
            skip[list(one_by_one)] = True
            size = (
                np.zeros((len(hours), layout.n_quantity)) if self.offsets is None else self.offsets.intact.size[hours]
            )
            past = screen.above(state, own_threshold - size[:, None], skip, most)
            keys = layout.keys(past.is_lower, stage, past.quantity, past.contingency)
            found.append(RowValues(hours[past.hour], keys, past.value + size[past.hour, past.quantity]))
        rows = RowValues.joined([*found, NO_ROWS])
        if most is None or len(found) < 2:
            return rows

        hour_and_limit = rows.hour * layout.n_limit + rows.key % layout.n_limit
        order = np.argsort(hour_and_limit, kind="stable")
        worst = largest_in_groups(hour_and_limit[order], rows.value[order], most)
        return rows[np.sort(order[worst])]

    def each_outage_above(
        self,
        hours: Ints,
        state: State,
        threshold: Annotated[Floats, "n_hour 2 n_quantity"],
        contingencies: list[int],
        stage: Stage,
        curative: CurativeMoves,
    ) -> Iterator[RowValues]:
        """Every row of each of these contingencies that exceeds its threshold."""
        screen = self._screen
        assert screen is not None
        for contingency in contingencies:
            terms = screen.outages.terms(contingency)
            if terms.start == terms.stop:
                continue
            moved = self.with_curative(state, curative[contingency]) if contingency in curative else state
            values = screen.after(contingency, moved)[:, None] * SIDES
            if self.offsets is not None:
                offset = self.offsets.of(contingency, after_moves=stage != self.layout.at_once)
                values += offset.signed[hours, None] * SIDES
                values += offset.size[hours, None]
            hour, is_lower, quantity = np.nonzero(values > threshold)
            if len(hour):
                keys = self.layout.keys(is_lower, stage, quantity, contingency)
                rows = RowValues(hours[hour], keys, values[hour, is_lower, quantity])
                yield rows[screen.is_limited(quantity, contingency)]

    def terms(self, keys: Ints) -> RowTerms:
        """The same rows are asked for in round after round, so the topology keeps the last few sets."""
        kept: dict[bytes, RowTerms] = self._memo.setdefault(RowTerms, {})
        name = keys.astype(np.int64, copy=False).tobytes()
        kept[name] = kept.pop(name) if name in kept else self._terms(keys)
        if len(kept) > KEPT_TERMS:
            del kept[next(iter(kept))]
        return kept[name]

    def _terms(self, keys: Ints) -> RowTerms:
        index = self.layout.index(keys)
        entry, weight = self._monitored.terms(index.quantity)
        after = np.flatnonzero(index.contingency != INTACT)
        if len(after):
            assert self._screen is not None
            entry_after, weight_after = self._screen.terms(index.quantity[after], index.contingency[after])
            n_term = max(entry.shape[1], entry_after.shape[1])
            entry, weight = _padded(entry, n_term), _padded(weight, n_term)
            entry[after] = _padded(entry_after, n_term)
            weight[after] = _padded(weight_after, n_term)
        return RowTerms(index, entry, index.side[:, None] * weight)

    def values(self, rows: RowTerms, hour: Ints, state: State) -> Annotated[Floats, "n_row"]:
        """Each row's value in the hour paired with it. `state` has a row for every hour."""
        terms = state[hour[:, None], rows.entry] * rows.weight
        return terms.sum(axis=1) + self._ac_offsets(rows.index, hour)

    def starts(self, rows: RowTerms) -> Annotated[Floats, "n_hour n_row"]:
        """The values with no move made, and -inf in the hours of other topologies."""
        terms = self.base[:, rows.entry] * rows.weight
        every_hour = np.arange(len(self.base))[:, None]
        starts = terms.sum(axis=2) + self._ac_offsets(rows.index, every_hour)
        starts[~self.holds] = -np.inf
        return starts

    def gradients(self, rows: RowTerms) -> Annotated[Floats, "n_row n_control"]:
        gradient = self.model.gradient
        by_term = np.array([[gradient(entry) for entry in entries] for entries in rows.entry.tolist()])
        return (by_term * rows.weight[:, :, None]).sum(axis=1)

    def _ac_offsets(self, index: RowIndex, hour: Ints) -> Floats | float:
        """What the AC flow adds to each row. `hour` is paired with the rows, or a column that broadcasts with them."""
        if self.offsets is None:
            return 0.0
        added = self.offsets.intact.size[hour, index.quantity]
        hour = np.broadcast_to(hour, added.shape)
        for row in np.flatnonzero(index.contingency != INTACT).tolist():
            offset = self.offsets.of(int(index.contingency[row]), after_moves=bool(index.after_moves[row]))
            cells = hour[..., row], index.quantity[row]
            added[..., row] = index.side[row] * offset.signed[cells] + offset.size[cells]
        return added


def _padded(terms: np.ndarray, n_term: int) -> np.ndarray:
    padded = np.zeros((len(terms), n_term), terms.dtype)
    padded[:, : terms.shape[1]] = terms
    return padded
