"""What groups of like scans add to the information matrix J.

An entry of β acts through a few sources, so G_t = M_t D_t, where D_t holds those sources for a unit of β, and M_t how
the readings answer to them. D_t is taken scan by scan. Within a topology M_t and Ω_t change slowly, so a group of like
scans shares them, and its part of J is the elementwise product of MᵀΩ⁻¹M and Σ_t D_tᵀD_t. The score is always each
scan's own, so grouping moves no estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints, cache_blocks
from tcr.discovery.estimator import batches
from tcr.discovery.estimator.linearisation import Linearisation, Weights
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States
from tcr.discovery.estimator.unknowns import Terms
from tcr.physics.factor import FEWEST_COLUMNS
from tcr.threads import each

# Bounds on the groups by load, where the Jacobians or the gaps among the inputs differ.
FEWEST_LOADS, MOST_LOADS = 4, 16
# Between those bounds, the groups times their sources stay below this.
GROUPED_SOURCES = 6_000
# Where that binds, a group has at least a day's scans. With fewer, the noise hides what a shared Jacobian misses.
SCANS_A_GROUP = 24
# An outage changes J near it severalfold, so each topology is a group. These bound the time, and the memory to 0.5 GiB.
MOST_GROUPS, MOST_STATES = 200, 500_000


class Groups:
    """Some groups of scans, in one factorisation."""

    def __init__(self, linear: Linearisation, terms: Terms, groups: list[Ints]) -> None:
        self._linear, self._terms, self._equations = linear, terms, linear.equations
        self.n_group = len(groups)
        is_whole = len(groups[0]) == len(terms.size)
        self._sizes = [terms.size] if is_whole else [terms.size[group] for group in groups]

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]:
        blocks = cache_blocks(len(entries), self.n_group * self._equations.n_state, FEWEST_COLUMNS)
        return np.vstack(list(each(self._form, [entries[block] for block in blocks])))

    def score_variance(self, draws: Annotated[Floats, "n_group n_draw n_reading"]) -> Annotated[Floats, "n_entry"]:
        """Of each entry's score, when the noise is these standard normal draws."""
        terms, weights, n_draw = self._terms, self._linear.weights, draws.shape[1]
        weight = weights.of_meters[:, 0]
        meter_variance = np.divide(1, weight, out=np.zeros(weight.shape), where=weight > 0)
        sigma = np.sqrt(np.hstack([meter_variance, weights.input_variance]))
        first, second, sources, of_pair = terms.pairs

        def summed_products(block: slice) -> Floats:
            multipliers = self._multipliers(sigma[:, None] * draws[:, block]).transpose(0, 2, 1)
            left, right = (multipliers.take(source, axis=1) for source in sources)
            return np.einsum("gpt,gpt->gp", left, right)

        blocks = cache_blocks(n_draw, self.n_group * self._equations.n_state, FEWEST_COLUMNS)
        covariance = sum(each(summed_products, blocks), np.zeros(())) / n_draw
        by_pair = np.zeros(len(first))
        for of_group, size in zip(covariance, self._sizes, strict=True):
            parts = (size[rows] for rows in cache_blocks(len(size), len(first)))
            products = sum(np.einsum("tp,tp->p", some.take(first, axis=1), some.take(second, axis=1)) for some in parts)
            by_pair += of_group[of_pair] * products
        return np.bincount(terms.entry[first], by_pair * np.where(first == second, 1, 2), terms.n_entry).astype(float)

    def _form(self, entries: Ints) -> Floats:
        """With a solve for each source of the entries."""
        terms, chosen = self._terms, self._terms.by_entry[entries]
        own = chosen.indices
        sources, of_term = np.unique(terms.source[own], return_inverse=True)
        one_each = np.zeros((self.n_group, self._equations.n_source, len(sources)))
        one_each[:, sources, np.arange(len(sources))] = 1
        responses = self._multipliers(self._linear.read_sources(one_each.transpose(0, 2, 1)))

        by_terms = np.zeros((len(own), len(terms.source)))
        for response, size in zip(responses, self._sizes, strict=True):
            products = size[:, own].T @ size
            products *= response.take(terms.source, axis=1)[of_term]
            by_terms += products
        return (chosen[:, own] @ by_terms) @ terms.by_entry.T

    def _multipliers(self, residual: Floats) -> Annotated[Floats, "n_group n_column n_source"]:
        """MᵀΩ⁻¹ r."""
        return self._linear.on_sources(self._linear.project(residual)[1])


class LoneScans(Groups):
    """Groups of one scan each. Here one solve serves all the sources of an entry."""

    def __init__(self, linear: Linearisation, terms: Terms, groups: list[Ints]) -> None:
        super().__init__(linear, terms, groups)
        n_source, by_entry = self._equations.n_source, terms.by_entry
        # Dᵀ, with the scans side by side.
        sizes = np.vstack(self._sizes).T[by_entry.indices]
        columns = terms.source[by_entry.indices, None] + n_source * np.arange(self.n_group)
        entries = sizes.ravel(), columns.ravel(), self.n_group * by_entry.indptr
        self._sources = sp.csr_array(entries, shape=(terms.n_entry, self.n_group * n_source))

    def _form(self, entries: Ints) -> Floats:
        sources = self._sources[entries].T.toarray(order="C").reshape(self.n_group, -1, len(entries))
        responses = self._multipliers(self._linear.read_sources(sources.transpose(0, 2, 1)))
        return (self._sources @ responses.transpose(0, 2, 1).reshape(-1, len(entries))).T


def group_batches(scans: Scans, past: PastNetwork, noise: Noise, states: States, terms: Terms) -> list[Groups]:
    """All the solved scans."""
    groups = _groups(scans, noise, np.flatnonzero(states.solved))
    kind = LoneScans if len(groups) == states.solved.sum() else Groups
    if kind is Groups and scans.rise is not None:
        terms = _for_mean_weights(scans, noise, terms)
    at_once = max(batches.BATCH_STATES // scans.equations.n_state, 1)
    parts = (groups[first : first + at_once] for first in range(0, len(groups), at_once))
    # Not shared among threads: SciPy never frees a factorisation that is dropped by another thread than made it.
    return [kind(_linearised(scans, past, noise, states, some), terms, some) for some in parts]


def _for_mean_weights(scans: Scans, noise: Noise, terms: Terms) -> Terms:
    """Scaled so that each meter's error has as much information under the mean weights as under each scan's own.

    A dead-band lets a reading through just when it has risen. So a delay shows most in the scans that weigh most.
    """
    of_meters, input_variance = noise.weights(scans, np.arange(len(scans)), pooled=True)
    of_inputs = np.divide(1, input_variance, out=np.zeros(input_variance.shape), where=input_variance > 0)
    reading = terms.source - scans.equations.n_line_source
    own = np.flatnonzero(reading >= 0)
    weight = np.hstack([of_meters, of_inputs])[:, reading[own]]
    squares = terms.size[:, own] ** 2

    with_own = np.bincount(terms.entry[own], (weight * squares).sum(axis=0), terms.n_entry)
    with_mean = np.bincount(terms.entry[own], weight.mean(axis=0) * squares.sum(axis=0), terms.n_entry)
    ratio = np.divide(with_own, with_mean, out=np.ones(terms.n_entry), where=with_mean > 0)
    return replace(terms, size=terms.size * np.sqrt(ratio)[terms.entry])


def _groups(scans: Scans, noise: Noise, rows: Ints) -> list[Ints]:
    """Groups of one topology and a like load. Where topologies are too many, groups of consecutive scans."""
    equations, topology = scans.equations, scans.past.topology[rows]
    n_load = 1
    if equations.has_voltages or not noise.inputs_are_exact(scans):
        fewest = np.clip(len(rows) // SCANS_A_GROUP, 1, FEWEST_LOADS)
        n_load = int(np.clip(GROUPED_SOURCES // equations.n_source, fewest, MOST_LOADS))
    most = min(MOST_GROUPS, math.ceil(MOST_STATES / equations.n_state))
    if len(np.unique(topology)) > most:
        topology, n_load = np.arange(len(rows)) * most // len(rows), 1
    # A scan says nothing of a parameter while that is free, so those before and after a step are kept apart.
    n_free = scans.guessed[rows][:, equations.positions].sum(axis=1)
    kinds = topology * (1 + len(equations.devices)) + n_free
    groups = batches.alike(scans, rows, kinds, math.ceil(len(rows) / n_load))

    solves_a_row = len(groups) * equations.n_line_source // equations.n_line
    is_cheaper_alone = len(groups) > MOST_LOADS and len(rows) <= min(solves_a_row, most)
    return list(rows[:, None]) if is_cheaper_alone else groups


def _linearised(scans: Scans, past: PastNetwork, noise: Noise, states: States, groups: list[Ints]) -> Linearisation:
    """Each group at its middle scan, with its mean weights, and with that scan's gaps among the exact inputs.

    A line is closed if it is in any scan of the group. Where it is open its own sources are zero anyway.
    """
    middle = np.array([group[len(group) // 2] for group in groups])
    _, from_bus, to_bus = past.wiring.copies(past.topology[middle])
    closed = np.array([past.wiring.closed[np.unique(past.topology[group])].any(axis=0) for group in groups])
    typical = past.take(middle).rewired(np.s_[:], closed, from_bus, to_bus)
    _, pinned, given = scans.targets(middle, typical.is_reference)

    of_meters, input_variance = np.zeros((len(groups), scans.equations.n_meter)), np.zeros(pinned.shape)
    for number, group in enumerate(groups):
        weight, variance = noise.weights(scans, group, pooled=True)
        of_meters[number], input_variance[number] = weight.mean(axis=0), variance[len(group) // 2]
        is_uncertain = variance.all(axis=0)
        input_variance[number, is_uncertain] = 1 / (1 / variance[:, is_uncertain]).mean(axis=0)
    input_variance[given] = 0
    jacobian = scans.equations.jacobian(typical, states.state[middle], pinned)
    return Linearisation(scans.equations, jacobian, Weights(of_meters[:, None], input_variance))
