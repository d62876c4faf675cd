"""The information matrix J = Σ_t G_tᵀ Ω_t⁻¹ G_t, of which only the rows asked for are ever formed.

An entry of β acts through a few sources, so G_t = M_t D_t, where D_t holds those sources for a unit of β, and M_t how
the readings answer to them. D_t is taken scan by scan. M_t and Ω_t change slowly, so a group of like scans shares them,
and its part of J is the elementwise product of MᵀΩ⁻¹M and Σ_t D_tᵀD_t. The work grows with the groups, which are few
however many topologies there are. The score is always each scan's own, so grouping moves no estimate.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, Protocol

import numpy as np

from tcr.arrays import Floats, Ints, cache_blocks
from tcr.discovery.estimator import batches
from tcr.discovery.estimator.batches import Batch
from tcr.discovery.estimator.linearisation import Linearisation, Weights
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States, linearise
from tcr.discovery.estimator.unknowns import Terms
from tcr.physics.factor import FEWEST_COLUMNS
from tcr.threads import each

# With this many draws of simulated noise the diagonal is right to about √(2 / 256), or 9%.
PROBES = 256
# Bounds on the groups, where the Jacobians or the gaps among the inputs differ.
FEWEST_GROUPS, MOST_GROUPS = 4, 16
# Between those bounds, the groups times their sources stay below this.
GROUPED_SOURCES = 6_000
# Where that binds, a group has at least a day's scans. With fewer, the noise hides what a shared Jacobian misses.
SCANS_A_GROUP = 24


class InformationRows(Protocol):
    """What a selection needs of J. `diagonal` is an estimate, until an entry is made exact or its row is asked for."""

    @property
    def diagonal(self) -> Annotated[Floats, "n_entry"]: ...

    def make_exact(self, entries: Ints) -> None: ...

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]: ...


class Information:
    def __init__(self, scans: Scans, past: PastNetwork, noise: Noise, states: States, terms: Terms) -> None:
        self._terms, self._equations = terms, scans.equations
        groups = _groups(scans, noise, np.flatnonzero(states.solved))
        is_whole = len(groups) == 1 and states.solved.all()
        self._sizes = [terms.size] if is_whole else [terms.size[group] for group in groups]
        self._linear = _linearised(scans, past, noise, states, groups)
        self._rows: dict[int, Floats] = {}
        self.diagonal = self._probed_diagonal()

    def make_exact(self, entries: Ints) -> None:
        missing = np.array([entry for entry in entries.tolist() if entry not in self._rows], int)
        sources_a_line = self._equations.n_line_source // self._equations.n_line
        per_row = sources_a_line * len(self._sizes) * self._equations.n_source
        at_once = max(batches.BATCH_READINGS // per_row, 1)
        blocks = [missing[first : first + at_once] for first in range(0, len(missing), at_once)]
        for some, rows in zip(blocks, each(self._form, blocks), strict=True):
            self._rows |= zip(some.tolist(), rows, strict=True)
            self.diagonal[some] = rows[np.arange(len(some)), some]

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]:
        self.make_exact(entries)
        return np.array([self._rows[entry] for entry in entries.tolist()]).reshape(len(entries), self._terms.n_entry)

    def _form(self, entries: Ints) -> Floats:
        terms, chosen = self._terms, self._terms.by_entry[entries]
        own = chosen.indices
        sources, of_term = np.unique(terms.source[own], return_inverse=True)
        one_each = np.zeros((len(self._sizes), len(sources), self._equations.n_source))
        one_each[:, np.arange(len(sources)), sources] = 1
        responses = self._multipliers(self._linear.read_sources(one_each))

        by_terms = np.zeros((len(own), len(terms.source)))
        for response, size in zip(responses, self._sizes, strict=True):
            products = size[:, own].T @ size
            products *= response.take(terms.source, axis=1)[of_term]
            by_terms += products
        return (chosen[:, own] @ by_terms) @ terms.by_entry.T

    def _multipliers(self, residual: Floats) -> Annotated[Floats, "n_group n_column n_source"]:
        """MᵀΩ⁻¹ r."""
        return self._linear.on_sources(self._linear.project(residual)[1])

    def _probed_diagonal(self) -> Floats:
        """J is the covariance of the score under noise alone, so simulated noise gives its diagonal."""
        terms, weights = self._terms, self._linear.weights
        weight = weights.of_meters[:, 0]
        meter_variance = np.divide(1, weight, out=np.zeros(weight.shape), where=weight > 0)
        sigma = np.sqrt(np.hstack([meter_variance, weights.input_variance]))
        n_probe = math.ceil(PROBES / len(sigma))
        draws = _draws(len(sigma), n_probe, sigma.shape[1])

        # Every pair of terms within one entry, and the distinct pairs of sources among those.
        first, second = (terms.by_entry.T @ terms.by_entry).nonzero()
        first, second = first[first <= second], second[first <= second]
        n_source = self._equations.n_source
        pairs, of_pair = np.unique(terms.source[first] * n_source + terms.source[second], return_inverse=True)

        def summed_products(block: slice) -> Floats:
            multipliers = self._multipliers(sigma[:, None] * draws[:, block])
            left, right = (multipliers.take(source, axis=2) for source in np.divmod(pairs, n_source))
            return np.einsum("gtp,gtp->gp", left, right)

        blocks = cache_blocks(n_probe, len(sigma) * self._equations.n_state, FEWEST_COLUMNS)
        covariance = sum(each(summed_products, blocks), np.zeros(())) / n_probe
        by_pair = np.zeros(len(first))
        for of_group, size in zip(covariance, self._sizes, strict=True):
            parts = (size[rows] for rows in cache_blocks(len(size), len(first)))
            products = sum(np.einsum("tp,tp->p", some.take(first, axis=1), some.take(second, axis=1)) for some in parts)
            by_pair += of_group[of_pair] * products
        return np.bincount(terms.entry[first], by_pair * np.where(first == second, 1, 2), terms.n_entry).astype(float)


class ExactInformation:
    """J and the `score` of a few entries, with every scan's own Jacobian and weights."""

    def __init__(self, scans: Scans, past: PastNetwork, noise: Noise, states: States, terms: Terms) -> None:
        def work(members: Batch) -> tuple[Floats, Floats]:
            rows = members[:, 0]
            linear = linearise(scans, past, noise, states, members, pooled=True)
            sources = np.zeros((len(rows), terms.n_entry, scans.equations.n_source))
            sources[:, terms.entry, terms.source] = terms.size[rows]
            slopes = linear.read_sources(sources)
            weighted = linear.project(slopes)[1]
            score = np.einsum("tkr,tr->k", weighted, np.nan_to_num(states.residual[rows]))
            return np.tensordot(slopes, weighted, axes=([0, 2], [0, 2])), score

        parts = list(each(work, batches.alone(scans, np.flatnonzero(states.solved), terms.n_entry)))
        matrix, self.score = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        self._matrix = (matrix + matrix.T) / 2
        self.diagonal = matrix.diagonal()

    def make_exact(self, entries: Ints) -> None:
        """All are."""

    def rows(self, entries: Ints) -> Floats:
        return self._matrix[entries]


@lru_cache(maxsize=1)
def _draws(*shape: int) -> Floats:
    """The same at every step of a fit."""
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _groups(scans: Scans, noise: Noise, rows: Ints) -> list[Ints]:
    """Groups of one topology and a like load. Where topologies are too many, groups of consecutive scans."""
    equations, topology = scans.equations, scans.past.topology[rows]
    fewest = np.clip(len(rows) // SCANS_A_GROUP, 1, FEWEST_GROUPS)
    affordable = int(np.clip(GROUPED_SOURCES // equations.n_source, fewest, MOST_GROUPS))
    n_group = affordable if equations.has_voltages or not noise.inputs_are_exact(scans) else 1
    if len(np.unique(topology)) > 2 * affordable:
        topology, n_group = np.arange(len(rows)) * 2 * affordable // len(rows), 1
    # A scan says nothing of a parameter while that is free, so those before and after a step are kept apart.
    n_free = scans.guessed[rows][:, equations.positions].sum(axis=1)
    kinds = topology * (1 + len(equations.devices)) + n_free
    return batches.alike(scans, rows, kinds, math.ceil(len(rows) / n_group))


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
