"""The information matrix J = Σ_t G_tᵀ Ω_t⁻¹ G_t, of which only the rows asked for are ever formed."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, Protocol

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.discovery.estimator import batches
from tcr.discovery.estimator.batches import Batch
from tcr.discovery.estimator.groups import group_batches
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States, linearise
from tcr.discovery.estimator.unknowns import Terms
from tcr.physics.factor import FEWEST_COLUMNS
from tcr.threads import each

# With this many draws of simulated noise the diagonal is right to about √(2 / 256), or 9%.
PROBES = 256


class InformationRows(Protocol):
    """What a selection needs of J. `diagonal` is an estimate, until an entry is made exact or its row is asked for."""

    @property
    def diagonal(self) -> Annotated[Floats, "n_entry"]: ...

    def make_exact(self, entries: Ints) -> None: ...

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]: ...


class Information:
    """J as a sum over groups of like scans."""

    def __init__(self, scans: Scans, past: PastNetwork, noise: Noise, states: States, terms: Terms) -> None:
        self._terms = terms
        self._batches = group_batches(scans, past, noise, states, terms)
        self._rows: dict[int, Floats] = {}
        self.diagonal = self._probed_diagonal(scans.equations.n_reading)

    def make_exact(self, entries: Ints) -> None:
        missing = np.array([entry for entry in entries.tolist() if entry not in self._rows], int)
        if not len(missing):
            return
        rows = sum(each(lambda batch: batch.rows(missing), self._batches), np.zeros(()))
        self._rows |= zip(missing.tolist(), rows, strict=True)
        self.diagonal[missing] = rows[np.arange(len(missing)), missing]

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]:
        self.make_exact(entries)
        return np.array([self._rows[entry] for entry in entries.tolist()]).reshape(len(entries), self._terms.n_entry)

    def _probed_diagonal(self, n_reading: int) -> Floats:
        """J is the covariance of the score under noise alone, so simulated noise gives its diagonal."""
        ends = np.cumsum([batch.n_group for batch in self._batches])
        # One outage may hold most of what is known of a line, so no group gets very few draws.
        n_probe = max(math.ceil(PROBES / ends[-1]), FEWEST_COLUMNS)
        draws = np.split(_draws(ends[-1], n_probe, n_reading), ends[:-1])
        parts = each(lambda number: self._batches[number].score_variance(draws[number]), range(len(ends)))
        return sum(parts, np.zeros(()))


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
