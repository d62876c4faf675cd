"""DC flows after contingencies, by line outage distribution factors (LODF), with no dense matrix of lines by outages.

After contingency c, line l carries

    flow[l] + Σ_t LODF[l, t] · state[lost[t]]

The sum runs over the terms t of c, one for each element lost. The state holds that element's MW before the outage: it
is every line's flow and, if units or links can be lost, every unit's output, every link's flow, and a one.

For a single line k that does not split the grid, LODF[l, k] = -R[l, k] / R[k, k], with R = I - PTDF · Aᵀ (Wood and
Wollenberg, chapter 7). In general a term's column is `R · series + PTDF · injection`: some MW forced along the lost
lines, and some injected at buses. Only those two sparse parts are kept.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cache, lru_cache
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.physics.aftermath import Aftermath
from tcr.physics.dc import DcFlow

# Entries of one block of factors, 16 MB.
BLOCK_ENTRIES = 2_000_000
# Where less than this share of a line's flow has another way to go, its outage may split the grid.
BRIDGE = 1e-6


class Outages:
    """The contingencies of one topology, known by their position in the list given.

    Args:
        dc: the intact grid.
        contingencies: what may be lost.
        always_live: those that count as live even where all that they take is already out of service.

    Attributes:
        live: the contingencies that take something that is in service, and those that are `always_live`.
        is_idle: marks those that take nothing.
        splitting: those that cut off buses.
        unbalancing: those that leave MW for the units to make up, since they cut off buses or lose a unit or link.
        lost: for each term, the entry of the state that it multiplies.
        first_term: where each contingency's terms begin, and where the last one's end.
        fits_one_block: whether the grid is small enough to hold all its factors at once.
    """

    def __init__(self, dc: DcFlow, contingencies: Sequence[Contingency], always_live: Collection[int] = ()) -> None:
        network = dc.network
        self._dc = dc
        self.n_line = len(network.lines)
        self.count = len(contingencies)
        self.loses_injections = any(each.units or each.links for each in contingencies)
        n_injection = len(network.units) + len(network.links) + 1
        self.n_state = self.n_line + self.loses_injections * n_injection
        self._block_size = max(BLOCK_ENTRIES // max(self.n_line, len(network.buses)), 1)
        self.fits_one_block = self.n_line <= self._block_size
        self.aftermath = cache(lambda number: Aftermath(network, contingencies[number]))

        terms = _Terms(dc)
        n_term = np.zeros(self.count, int)
        self.is_idle = np.zeros(self.count, bool)
        line, detour_share = self._single_lines(contingencies)
        is_open = (line >= 0) & ~network.live[line]
        for number in range(self.count):
            if abs(detour_share[number]) > BRIDGE:
                n_term[number] = terms.add_line(line[number], -1 / detour_share[number])
            elif not is_open[number]:
                n_term[number] = terms.add(self.aftermath(number), number)
            self.is_idle[number] = n_term[number] == 0
            if self.is_idle[number] and number in always_live:
                n_term[number] = terms.add_line(0, 0.0)

        self.first_term = np.r_[0, np.cumsum(n_term)]
        self.live = np.flatnonzero(n_term)
        self.splitting = np.array(terms.splitting, int)
        self.lost = np.array(terms.lost, int)
        self._scaled_pairs, self._scales = terms.sorted_scales(self.count)
        self._take(terms)

        self._terms = terms
        is_injecting = np.isin(np.arange(len(self.lost)), self._injecting_terms)
        self.unbalancing = np.unique(np.repeat(np.arange(self.count), n_term)[is_injecting])

    def with_participation(self, network: Network, weights: Annotated[Floats, "n_unit"]) -> Outages:
        """These outages where the units make up for them by other weights. Only the `unbalancing` ones change."""
        other = copy(self)
        other.aftermath = cache(lambda number: self.aftermath(number).with_participation(network, weights))
        terms = self._terms.without(self.terms_of(self.unbalancing))
        for number in self.unbalancing.tolist():
            terms.add(other.aftermath(number), number, int(self.first_term[number]))
        other._take(terms)
        return other

    def _take(self, terms: _Terms) -> None:
        self._series = terms.series()
        self._series_by_term = self._series.T
        self._injecting_terms, self._injected_buses, self._injection = terms.injections()
        remember = lru_cache(4 * self._block_size)
        self.lodf_row = remember(self._lodf_row)
        self._of_contingency = remember(self._factors_and_scales)

    def terms(self, number: int) -> slice:
        """One contingency's terms."""
        return slice(self.first_term[number], self.first_term[number + 1])

    def terms_of(self, numbers: Ints) -> Ints:
        """The terms of these contingencies, which are given in order."""
        is_given = np.zeros(self.count, bool)
        is_given[numbers] = True
        return np.flatnonzero(np.repeat(is_given, np.diff(self.first_term)))

    def blocks(self, positions: Ints) -> Iterator[Ints]:
        """The positions in groups small enough for `lodf_rows`."""
        for first in range(0, len(positions), self._block_size):
            yield positions[first : first + self._block_size]

    def lodf_rows(self, lines: Ints) -> Annotated[Floats, "n_given n_term"]:
        """It takes a solve for each line or for each term, whichever are fewer."""
        if len(self.lost) < len(lines):
            return self.lodf_columns(np.arange(len(self.lost)))[:, lines].T
        ptdf = self._dc.ptdf_rows(lines)
        factors = (self._series_by_term @ self._dc.redistribution_rows(lines, ptdf).T).T
        factors[:, self._injecting_terms] += ptdf[:, self._injected_buses] @ self._injection
        return factors

    def lodf_columns(self, terms: Ints) -> Annotated[Floats, "n_given n_line"]:
        """It takes a solve for each of these terms."""
        factors = self._dc.redistribute(self._series[:, terms].toarray().T)
        _, place, own = np.intersect1d(terms, self._injecting_terms, assume_unique=True, return_indices=True)
        if len(own):
            injection_mw = np.zeros((len(own), len(self._dc.network.buses)))
            injection_mw[:, self._injected_buses] = self._injection[:, own].T
            factors[place] += self._dc.changes(injection_mw)
        return factors

    def angle_factors(self, ptdf: Annotated[Floats, "n_given n_bus"]) -> Annotated[Floats, "n_given n_term"]:
        """Like `lodf_rows`, for the flow that an open line with these rows of the PTDF would carry by its angles."""
        factors = -(self._dc.network.incidence @ ptdf.T).T @ self._series
        factors[:, self._injecting_terms] += ptdf[:, self._injected_buses] @ self._injection
        return factors

    def scale(self, line: Ints, number: Ints) -> Floats:
        """For paired lines and contingencies, what the flow is multiplied by to hold it against the line's rating.

        It is 0 for a line that is cut off, and for one that has lost a circuit one over the share of it that is left.
        """
        scale = np.ones(len(line))
        if len(self._scaled_pairs):
            pair = line * self.count + number
            place = np.searchsorted(self._scaled_pairs, pair) % len(self._scaled_pairs)
            is_scaled = self._scaled_pairs[place] == pair
            scale[is_scaled] = self._scales[place[is_scaled]]
        return scale

    def scaled_pairs(self) -> tuple[Ints, Ints]:
        """The lines and contingencies whose `scale` is not 1."""
        return np.divmod(self._scaled_pairs, self.count)

    def line_scales(self, number: int) -> Annotated[Floats, "n_line"]:
        """Every line's `scale` after one contingency."""
        return self._of_contingency(number)[1]

    def flows_after(
        self, number: int, state: Annotated[Floats, "n_hour n_state"]
    ) -> Annotated[Floats, "n_hour n_line"]:
        """The MW after one contingency. A line that is cut off counts as carrying nothing."""
        factors, scales = self._of_contingency(number)
        lost_mw = state[:, self.lost[self.terms(number)]]
        return (state[:, : self.n_line] + lost_mw @ factors) * (scales > 0)

    def _single_lines(self, contingencies: Sequence[Contingency]) -> tuple[Ints, Floats]:
        """Each contingency's line, or -1 unless it takes just one; and R[k, k] if that is one circuit in service."""
        network = self._dc.network
        ids = [
            each.lines[0] if len(each.lines) == 1 and not each.units + each.links else None for each in contingencies
        ]
        line = network.lines.index.get_indexer(ids)
        is_one_circuit = network.lines["circuits"].to_numpy() == 1
        is_simple: Bools = (line >= 0) & (network.live & is_one_circuit)[line]
        detour_share = np.zeros(self.count)
        for block in self.blocks(np.flatnonzero(is_simple)):
            rows = self._dc.redistribution_rows(line[block])
            detour_share[block] = rows[np.arange(len(block)), line[block]]
        return line, detour_share

    def _lodf_row(self, line: int) -> Annotated[Floats, "n_term"]:
        return self.lodf_rows(np.array([line]))[0]

    def _factors_and_scales(
        self, number: int
    ) -> tuple[Annotated[Floats, "n_own_term n_line"], Annotated[Floats, "n_line"]]:
        """One contingency's factors, and each line's scale."""
        factors = self.lodf_columns(np.arange(self.first_term[number], self.first_term[number + 1]))
        return factors, self.scale(np.arange(self.n_line), np.full(self.n_line, number))


class _Terms:
    """Gathers what each term loses, and the series MW and the injections that stand for one MW of it."""

    def __init__(self, dc: DcFlow) -> None:
        self._dc = dc
        self.lost: list[int] = []
        self.splitting: list[int] = []
        self._series: list[tuple[int, int, float]] = []
        self._injections: dict[int, Floats] = {}
        self._scales: dict[tuple[int, int], float] = {}

    def without(self, terms: Ints) -> _Terms:
        """A copy in which these terms, which are all that inject and more, are left to be added again."""
        other, dropped = _Terms(self._dc), set(terms.tolist())
        other.lost = self.lost.copy()
        other._series = [entry for entry in self._series if entry[1] not in dropped]
        return other

    def add_line(self, line: int, series_mw: float) -> int:
        self._series.append((line, len(self.lost), series_mw))
        self.lost.append(line)
        return 1

    def add(self, aftermath: Aftermath, number: int, first_term: int | None = None) -> int:
        """Add one contingency by the compensation theorem, and return the number of its terms.

        Taking an element out is the same as cancelling, on the grid that is left, the MW that it put into the buses.
        On the whole grid that takes series MW x along the lost lines K, which leave their lost share Φ with no flow:

            (I + Φ (R[K, K] - I)) x = -Φ (PTDF · injection)[K]

        The matrix has one singular direction for each part that is cut off, and MW along it change nothing.
        The terms go at the end, unless they already have their place from `first_term` on.
        """
        network, lines = self._dc.network, aftermath.lines
        lost, injection = self._cancelling_injections(aftermath)
        if not len(lost):
            return 0
        lost_share = aftermath.share[:, None]
        ptdf = self._dc.ptdf_rows(lines)
        redistribution = self._dc.redistribution_rows(lines, ptdf)[:, lines]
        identity = np.eye(len(lines))
        left, singular, right = np.linalg.svd(identity + lost_share * (redistribution - identity))
        rank = len(lines) - aftermath.new_parts
        inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
        series_mw = -inverse @ (lost_share * (ptdf @ injection.T))

        is_secured = aftermath.secured[network.from_index] & aftermath.secured[network.to_index]
        if first_term is None:
            first_term = len(self.lost)
            self.lost += lost
        for place, entry in enumerate(lost):
            term = first_term + place
            if place < len(lines) and is_secured[entry]:
                # A line's own injections cause its flow less R times it, which is series MW as well.
                series_mw[place, place] -= aftermath.share[place]
            else:
                self._injections[term] = injection[place]
            for line, mw in zip(lines.tolist(), series_mw[:, place].tolist(), strict=True):
                self._series.append((line, term, mw))

        if aftermath.new_parts:
            self.splitting.append(number)
        for line, share in zip(lines.tolist(), aftermath.share.tolist(), strict=True):
            if share < 1:
                self._scales[line, number] = 1 / (1 - share)
        for line in np.flatnonzero(network.live & ~is_secured).tolist():
            self._scales[line, number] = 0.0
        return len(lost)

    def series(self) -> Annotated[sp.csc_array, "n_line n_term"]:
        line, term, series_mw = np.array(self._series).reshape(-1, 3).T
        shape = len(self._dc.network.lines), len(self.lost)
        return sp.csc_array((series_mw, (line.astype(int), term.astype(int))), shape=shape)

    def injections(self) -> tuple[Ints, Ints, Floats]:
        """The terms that inject, the buses at which any does, and those buses by those terms of MW."""
        terms = np.array(list(self._injections), int)
        injection_mw = np.array(list(self._injections.values())).reshape(-1, len(self._dc.network.buses))
        buses = np.flatnonzero(injection_mw.any(axis=0))
        return terms, buses, injection_mw[:, buses].T

    def sorted_scales(self, n_contingency: int) -> tuple[Ints, Floats]:
        """Each pair that has a scale, as line · n_contingency + contingency, and that scale."""
        pairs = np.array([line * n_contingency + number for line, number in self._scales], int)
        order = np.argsort(pairs)
        return pairs[order], np.array(list(self._scales.values()))[order]

    def _cancelling_injections(self, aftermath: Aftermath) -> tuple[list[int], Annotated[Floats, "n_lost n_bus"]]:
        """Each lost element's entry of the state, and what each MW of it changes at the buses that are secured."""
        network = self._dc.network
        first_unit = len(network.lines)
        first_link = first_unit + len(network.units)
        lost = [*aftermath.lines, *(first_unit + aftermath.units), *(first_link + aftermath.links)]

        of_lines = aftermath.share[:, None] * network.incidence[aftermath.lines].toarray()
        of_units = np.zeros((len(aftermath.units), len(network.buses)))
        of_units[np.arange(len(of_units)), network.unit_index[aftermath.units]] = -1.0
        injections = [of_lines, of_units]
        if len(aftermath.links):
            # The links' fixed losses end too. They multiply the one at the end of the state.
            lost.append(first_link + len(network.links))
            injections.append(-network.link_injection[aftermath.links].toarray())
            injections.append(aftermath.link_losses_mw[None])
        injection = np.concatenate(injections)
        if not lost:
            return lost, injection
        return lost, aftermath.rebalanced(injection * aftermath.secured)
