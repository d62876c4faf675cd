"""N-1 screening: the monitored quantities after each contingency, without working out every pair of the two.

A pair is worked out only if the outage could change the quantity by more than its headroom.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.layout import Layout
from tcr.limits.models.model import State
from tcr.limits.monitored import Monitored
from tcr.physics.outages import Outages

# On a grid whose factors do not fit one block, only those above this are kept. The rest are computed again for the
# quantities that are close to their limit.
KEPT_FACTOR = 0.005
# Hours times pairs that are worked out at once, 16 MB.
VALUES_AT_ONCE = 2_000_000


class Exceedances(NamedTuple):
    """Quantities past their threshold after an outage, as arrays of one length. A lower side's `value` is negated."""

    hour: Ints
    is_lower: Ints
    quantity: Ints
    contingency: Ints
    value: Floats


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Quantities paired with contingencies, sorted by quantity. `weights @ state` is each one's value after it."""

    quantity: Annotated[Ints, "n_pair"]
    contingency: Annotated[Ints, "n_pair"]
    is_enforced: Annotated[Bools, "n_pair"]
    weights: Annotated[sp.csr_array, "n_pair n_state"]

    def __getitem__(self, which: Ints) -> _Pairs:
        return _Pairs(self.quantity[which], self.contingency[which], self.is_enforced[which], self.weights[which])

    def values(self, which: Ints, state: State) -> Annotated[Floats, "n_hour n_given"]:
        """Of some pairs. Their weights are read in place, since taking rows of a sparse array is slow to begin."""
        weights = self.weights
        starts, stops = weights.indptr[which], weights.indptr[which + 1]
        _, position = _ranges(starts, stops)
        terms = state.T[weights.indices[position]] * weights.data[position, None]
        n_term = stops - starts
        return np.add.reduceat(terms, np.cumsum(n_term) - n_term).T


class OutageScreen:
    """The quantities of one topology after its contingencies.

    A line that is cut off adds nothing to a quantity, and a quantity of such lines alone has no limit. A rated line
    that has lost a circuit counts with its flow over the share of it that is left, so that its whole rating applies.
    Where only some quantities are `screened`, `above` and `largest_after` know of no others.
    """

    def __init__(
        self,
        outages: Outages,
        monitored: Monitored,
        layout: Layout,
        screened: Annotated[Bools, "n_quantity"] | None = None,
    ) -> None:
        self.outages, self._monitored, self._layout = outages, monitored, layout
        cells = outages.scaled_pairs()
        self._is_scaled = sp.csc_array((np.ones(len(cells[0])), cells), shape=(outages.n_state, outages.count))
        self._cutoff = 0.0 if outages.fits_one_block else KEPT_FACTOR
        self._screened = np.ones(layout.n_quantity, bool) if screened is None else screened
        least_change = np.full(layout.n_quantity, self._cutoff)
        self._kept = self._pairs(np.flatnonzero(self._screened), np.ones(outages.n_state), least_change)

    def with_participation(self, outages: Outages) -> OutageScreen:
        """The screen of `Outages.with_participation`. It works out again only the pairs of the unbalancing ones."""
        other = copy(self)
        other.outages = outages
        for stale in ("_kept_sizes", "_kept_changes"):
            vars(other).pop(stale, None)

        quantities = np.flatnonzero(self._screened)
        size, least_change = np.ones(outages.n_state), np.full(len(quantities), self._cutoff)
        found = [self._kept_of_balanced]
        for block in outages.blocks(outages.unbalancing):
            lodf = outages.lodf_columns(outages.terms_of(block)).T
            found.append(other._pairs_of_block(quantities, block, lodf.__getitem__, size, least_change))
        pairs = _joined(found)
        other._kept = pairs[np.argsort(pairs.quantity * outages.count + pairs.contingency, kind="stable")]
        return other

    def of_flows(self, contingency: int, flow_mw: Annotated[Floats, "n_hour n_line"]) -> Floats:
        """Hours by quantities, from the lines' MW after a contingency."""
        is_secured = self.outages.line_scales(contingency) > 0
        values = (self._on_lines @ (flow_mw * is_secured).T).T
        return values * self.rating_scales(contingency)

    def after(self, contingency: int, state: State) -> Annotated[Floats, "n_hour n_quantity"]:
        return self.of_flows(contingency, self.outages.flows_after(contingency, state))

    def rating_scales(self, contingency: int) -> Annotated[Floats, "n_quantity"]:
        """The `Outages.scale` of each quantity's rated line, and 1 for the other quantities."""
        return np.append(self.outages.line_scales(contingency), 1.0)[self._layout.rated_line]

    def rating_scale(self, rated_line: Ints, contingency: Ints) -> Floats:
        """Likewise for paired lines and contingencies, where either may be -1."""
        scale = self.outages.scale(rated_line, contingency)
        return np.where((rated_line >= 0) & (contingency >= 0), scale, 1.0)

    def is_limited(self, quantity: Ints, contingency: int) -> Bools:
        """Whether these quantities have a limit after one contingency."""
        is_secured = self.outages.line_scales(contingency) > 0
        line, weight = self._monitored.terms(quantity)
        has_a_line = (is_secured[line] & (weight != 0)).any(axis=1)
        return has_a_line & self._is_enforced(quantity, contingency)

    def terms(self, quantity: Ints, contingency: Ints) -> tuple[Ints, Floats]:
        """Like `Monitored.terms`, after the contingency paired with each: Σ weight · (flow + Σ LODF · MW lost)."""
        outages = self.outages
        line, line_weight = self._monitored.terms(quantity)
        n_own = line.shape[1]
        is_rated = self._layout.rated_line[quantity] >= 0
        scale = outages.scale(line.ravel(), np.repeat(contingency, n_own)).reshape(line.shape)
        line_weight = line_weight * np.where(is_rated[:, None], scale, scale > 0)

        first_term, last_term = outages.first_term[contingency], outages.first_term[contingency + 1]
        shape = len(quantity), (last_term - first_term).max()
        lost, lost_weight = np.zeros(shape, int), np.zeros(shape)
        for row, own in zip(*np.nonzero(line_weight), strict=True):
            terms = slice(first_term[row], last_term[row])
            lodf = outages.lodf_row(int(line[row, own]))[terms]
            lost[row, : len(lodf)] = outages.lost[terms]
            lost_weight[row, : len(lodf)] += line_weight[row, own] * lodf
        return np.hstack([line, lost]), np.hstack([line_weight, lost_weight])

    def largest_after(self, size: Annotated[Floats, "n_state"]) -> Annotated[Floats, "n_quantity"]:
        """A bound on each quantity's size after any contingency, where each entry of the state is at most `size`."""
        largest = self._monitored.sizes @ size + self._largest_unkept_change(size)
        np.maximum.at(largest, self._kept.quantity, self._kept_sizes @ size)
        return largest

    def above(
        self,
        state: State,
        threshold: Annotated[Floats, "n_hour 2 n_quantity"],
        skip: Annotated[Bools, "n_contingency"] | None = None,
        most: int | None = None,
    ) -> Exceedances:
        """The quantities that end up past their threshold.

        Args:
            state: before the outage.
            threshold: its second side bounds minus the quantity.
            skip: the contingencies to leave out.
            most: how many of the worst contingencies to give for each quantity and side. By default all.
        """
        none = np.zeros(0, int)
        found: list[tuple[Ints, Ints, Ints, Ints, Floats]] = [(none, none, none, none, np.zeros(0))]
        for pairs, which in self._pairs_to_check(state, threshold):
            counts = pairs.is_enforced[which]
            which = which[counts if skip is None else counts & ~skip[pairs.contingency[which]]]
            if not len(which):
                continue
            quantity, contingency = pairs.quantity[which], pairs.contingency[which]
            n_at_once = max(VALUES_AT_ONCE // len(which), 1)
            for first in range(0, len(state), n_at_once):
                hours = slice(first, first + n_at_once)
                after = pairs.values(which, state[hours])
                for is_lower, values in enumerate((after, -after)):
                    hour, pair = np.nonzero(values > threshold[hours, is_lower][:, quantity])
                    if most is not None:
                        hour_and_quantity = hour * self._layout.n_quantity + quantity[pair]
                        worst = largest_in_groups(hour_and_quantity, values[hour, pair], most)
                        hour, pair = hour[worst], pair[worst]
                    side = np.full(len(hour), is_lower)
                    found.append((first + hour, side, quantity[pair], contingency[pair], values[hour, pair]))
        return Exceedances(*(np.concatenate(column) for column in zip(*found, strict=True)))

    def _pairs_to_check(self, state: State, threshold: Floats) -> Iterator[tuple[_Pairs, Ints]]:
        """Pairs, and those of them whose change could exceed the quantity's least headroom in these hours."""
        before = self._monitored.values(state)
        size = abs(state).max(axis=0)
        headroom = np.minimum(threshold[:, 0] - before, threshold[:, 1] + before).min(axis=0)
        # Even a factor that was too small to keep could take such a quantity past its threshold.
        is_close = (headroom < self._largest_unkept_change(size)) & (self._cutoff > 0) & self._screened

        kept, kept_headroom = self._kept, np.where(is_close, np.inf, headroom)
        yield kept, np.flatnonzero(self._kept_changes @ size > kept_headroom[kept.quantity])
        for block in self.outages.blocks(np.flatnonzero(is_close)):
            pairs = self._pairs(block, size, headroom)
            yield pairs, np.arange(len(pairs.quantity))

    def _largest_unkept_change(self, size: Floats) -> float:
        return self._cutoff * float(size[self.outages.lost].max(initial=0.0))

    def _is_enforced(self, quantity: Ints, contingency: Ints | int) -> Bools:
        """An outage that takes nothing counts only for the quantities that are limited after it alone."""
        takes_something = ~self.outages.is_idle[contingency]
        is_named = self._layout.only_after[quantity] == contingency
        return self._layout.is_enforced(quantity, contingency) & (takes_something | is_named)

    @cached_property
    def _on_lines(self) -> Annotated[sp.csr_array, "n_quantity n_line"]:
        return self._monitored.matrix[:, : self.outages.n_line]

    @cached_property
    def _kept_of_balanced(self) -> _Pairs:
        return self._kept[np.flatnonzero(~np.isin(self._kept.contingency, self.outages.unbalancing))]

    @cached_property
    def _kept_sizes(self) -> sp.csr_array:
        return abs(self._kept.weights)

    @cached_property
    def _kept_changes(self) -> sp.csr_array:
        """The sizes of the weights of each kept pair's value after the outage less that before."""
        return abs(self._kept.weights - self._monitored.matrix[self._kept.quantity])

    def _pairs(self, quantities: Ints, size: Floats, least_change: Annotated[Floats, "n_quantity"]) -> _Pairs:
        """Each quantity with each contingency that could change it by that much, where the state is at most `size`."""
        outages, none = self.outages, np.zeros(0, int)
        if not (len(outages.live) and len(quantities)):
            return _Pairs(none, none, np.zeros(0, bool), sp.csr_array((0, outages.n_state)))
        return _joined(
            [
                self._pairs_of_block(block, outages.live, outages.lodf_rows, size, least_change[block])
                for block in outages.blocks(quantities)
            ]
        )

    def _pairs_of_block(
        self, block: Ints, contingencies: Ints, lodf_rows: Callable[[Ints], Floats], size: Floats, least_change: Floats
    ) -> _Pairs:
        """Some quantities with some live contingencies. `lodf_rows` gives lines by the terms of those alone."""
        outages = self.outages
        matrix, sizes = self._monitored.matrix[block], self._monitored.sizes[block]
        lines, place_of_line = np.unique(matrix.indices, return_inverse=True)
        lodf, lost = lodf_rows(lines), outages.lost[outages.terms_of(contingencies)]
        first_term = np.r_[0, np.cumsum(np.diff(outages.first_term)[contingencies])]

        line_change = np.add.reduceat(abs(lodf) * size[lost], first_term[:-1], axis=1)
        is_wanted = sizes[:, lines] @ line_change >= least_change[:, None]
        is_wanted[(sizes @ self._is_scaled[:, contingencies]).nonzero()] = True
        row, column = np.nonzero(is_wanted)
        quantity, contingency = block[row], contingencies[column]

        # A pair has a weight on each of its quantity's lines that is still secured...
        pair, position = _ranges(matrix.indptr[row], matrix.indptr[row + 1])
        scale = outages.scale(matrix.indices[position].astype(int), contingency[pair])
        is_secured = scale > 0
        pair, position, scale = pair[is_secured], position[is_secured], scale[is_secured]
        is_rated = self._layout.rated_line[quantity[pair]] >= 0
        line_weight = matrix.data[position] * np.where(is_rated, scale, 1.0)

        # ...and through each of those lines, one on everything that the contingency loses.
        own = column[pair]
        through, term = _ranges(first_term[own], first_term[own + 1])
        lost_weight = line_weight[through] * lodf[place_of_line[position[through]], term]

        has_a_line = np.bincount(pair, minlength=len(row)) > 0
        pair = (np.cumsum(has_a_line) - 1)[pair]
        cells = np.r_[pair, pair[through]], np.r_[matrix.indices[position], lost[term]]
        shape = np.count_nonzero(has_a_line), outages.n_state
        weights = sp.csr_array((np.r_[line_weight, lost_weight], cells), shape=shape)
        quantity, contingency = quantity[has_a_line], contingency[has_a_line]
        return _Pairs(quantity, contingency, self._is_enforced(quantity, contingency), weights)


def _joined(parts: list[_Pairs]) -> _Pairs:
    if len(parts) == 1:
        return parts[0]
    return _Pairs(
        np.concatenate([part.quantity for part in parts]),
        np.concatenate([part.contingency for part in parts]),
        np.concatenate([part.is_enforced for part in parts]),
        sp.vstack([part.weights for part in parts], format="csr"),
    )


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every number of every range, one range after another: which range it is of, and the number."""
    lengths = stops - starts
    owner = np.repeat(np.arange(len(lengths)), lengths)
    offset = starts - (np.cumsum(lengths) - lengths)
    return owner, np.arange(len(owner)) + offset[owner]


def _begins_run(values: Ints) -> Bools:
    begins = np.ones(len(values), bool)
    begins[1:] = values[1:] != values[:-1]
    return begins


def largest_in_groups(group: Ints, values: Floats, most: int) -> Ints:
    """Positions of the `most` largest values in each run of equal `group`."""
    if not len(group):
        return group
    begins_run = _begins_run(group)
    starts = np.flatnonzero(begins_run)
    run = np.cumsum(begins_run) - 1
    left, chosen = values.copy(), []
    for _ in range(most):
        is_largest = left == np.maximum.reduceat(left, starts)[run]
        largest = np.flatnonzero(is_largest & (left > -np.inf))
        if not len(largest):
            break
        chosen.append(largest[_begins_run(run[largest])])
        left[chosen[-1]] = -np.inf
    return np.concatenate(chosen)
