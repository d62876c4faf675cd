"""Rival explanations of the same residuals.

Lines of one loop whose flows rise and fall together leave nearly the same trace, so that several sets of faults fit a
history about equally well. With the information J and the score g of a set A, and the log prior odds o of each fault,

    log posterior(A) = g_Aᵀ P_AA⁻¹ g_A / 2 - ln det P_AA / 2 + Σ_A (o + ln Λ / 2),      P = J + Λ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints

# The chain takes this many steps, none of them rejected, and this many sets are drawn from it. With a quarter of the
# steps, a doubt of 1% can come out as 10%. A chain from another start takes fewer.
STEPS, DRAWS, FEWER_STEPS = 1600, 1000, 100
# So many of the entries most like a fault are tried in its place at once: the lines of a long loop.
NEIGHBOURS = 16
# An entry is a rival of another if it is in this much more of the sets without that one than of those with it.
RIVAL_EXCESS = 0.1
# Its trace must also be this much like the other's.
LEAST_CORRELATION = 0.2


@dataclass(frozen=True, eq=False)
class Explanations:
    """Some `entries` of β, and `sets` of them that may be the faults.

    Given a set, its departures are Gaussian with the inverse covariance `precision` and the mean that solves
    `precision @ β = score`.
    """

    entries: Annotated[Ints, "n_rival"]
    precision: Annotated[Floats, "n_rival n_rival"]
    score: Annotated[Floats, "n_rival"]
    sets: Annotated[Bools, "n_draw n_rival"]

    def rivals(self, entry: int) -> tuple[float, Ints]:
        """The chance that other parameters are wrong in this one's place, and those entries."""
        lacks_it = ~self.sets[:, self._position(entry)]
        if not lacks_it.any():
            return 0.0, np.zeros(0, int)
        share_without_it = self.sets[lacks_it].mean(axis=0)
        share_beside_it = 0.0 if lacks_it.all() else self.sets[~lacks_it].mean(axis=0)
        is_rival = share_without_it > share_beside_it + RIVAL_EXCESS
        # Sets that differ in several places at once would pair faults that have nothing to do with each other.
        own, size = self._position(entry), np.sqrt(self.precision.diagonal())
        is_rival &= abs(self.precision[own]) > LEAST_CORRELATION * size * size[own]
        has_rival = self.sets[:, is_rival].any(axis=1)
        return float((lacks_it & has_rival).mean()), self.entries[is_rival]

    def if_wrong(self, entry: int) -> tuple[float, float]:
        """An entry's departure and its standard error, in the likeliest set that holds it."""
        position = self._position(entry)
        sets, counts = np.unique(self.sets[self.sets[:, position]], axis=0, return_counts=True)
        is_wrong = sets[counts.argmax()]
        covariance = np.linalg.inv(self.precision[np.ix_(is_wrong, is_wrong)])
        own = is_wrong[:position].sum()
        return float(covariance[own] @ self.score[is_wrong]), float(np.sqrt(covariance[own, own]))

    def _position(self, entry: int) -> int:
        return int(np.flatnonzero(self.entries == entry)[0])


@dataclass(frozen=True, eq=False)
class Chain:
    """Zanella's (2020) locally balanced sampler over sets, which moves by adding, dropping or swapping one entry.

    `odds` is each entry's term of the log posterior. A set is a mask over the entries.
    """

    precision: Annotated[Floats, "n_rival n_rival"]
    score: Annotated[Floats, "n_rival"]
    odds: Annotated[Floats, "n_rival"]

    def mean(self, chosen: Bools) -> Floats:
        return np.linalg.solve(self.precision[np.ix_(chosen, chosen)], self.score[chosen])

    def log_posterior(self, chosen: Bools) -> float:
        log_determinant = np.linalg.slogdet(self.precision[np.ix_(chosen, chosen)])[1]
        explained = self.mean(chosen) @ self.score[chosen]
        return float((explained - log_determinant) / 2 + self.odds[chosen].sum())

    def climb(self, start: Bools, barred: int | None = None) -> Bools:
        """The set that the best move at every step leads to, if the entry `barred` may not enter."""
        is_allowed = np.arange(len(start)) != barred
        current = start & is_allowed
        for _ in range(3 * len(start)):
            inside, outside = np.flatnonzero(current), np.flatnonzero(~current & is_allowed)
            change = self._changes(inside, outside)
            if change.max() <= 1e-6:
                break
            _move(current, inside, outside, int(change.argmax()))
        return current

    def without(self, chosen: Bools, entry: int) -> Bools:
        """A likely set that lacks `entry`. Starting from all like it reaches sets that no single move does."""
        likeness = self.precision[entry] ** 2 / self.precision.diagonal()
        start = chosen.copy()
        start[np.argsort(-likeness, kind="stable")[:NEIGHBOURS]] = True
        return self.climb(start, barred=entry)

    def draw(self, best: Bools) -> Annotated[Bools, "n_draw n_rival"]:
        """Sets in proportion to their posterior probability, given the likeliest set known.

        The chain seldom crosses between sets that differ in several entries, as when one line's fault may be that of
        three in a row. So each fault that it never doubts gets a chain of its own, weighted by where that starts.
        """
        rng = np.random.default_rng(0)
        walks = [self._walk(best, STEPS, rng)]
        undoubted = np.flatnonzero(walks[0][0].all(axis=0))
        starts = [self.without(best, int(entry)) for entry in undoubted]
        for start in {start.tobytes(): start for start in starts}.values():
            odds = np.exp(min(self.log_posterior(start) - self.log_posterior(best), 0))
            if odds > 1 / DRAWS:
                sets, weights = self._walk(start, FEWER_STEPS, rng)
                walks.append((sets, odds * weights))

        sets = np.concatenate([walk[0] for walk in walks])
        weights = np.concatenate([walk[1] for walk in walks])
        return sets[rng.choice(len(sets), DRAWS, p=weights / weights.sum())]

    def _walk(self, start: Bools, n_step: int, rng: np.random.Generator) -> tuple[Bools, Floats]:
        """The sets visited, and the share of its time that the chain would rest in each."""
        current = start.copy()
        sets, log_rests = np.zeros((n_step, len(start)), bool), np.zeros(n_step)
        known: dict[bytes, tuple[Floats, float]] = {}
        for step in range(n_step):
            inside, outside = np.flatnonzero(current), np.flatnonzero(~current)
            key = current.tobytes()
            if key not in known:
                known[key] = _rates(self._changes(inside, outside).ravel())
            sets[step] = current
            cumulative_chance, log_rests[step] = known[key]
            _move(current, inside, outside, int(np.searchsorted(cumulative_chance, rng.random())))
        weights = np.exp(log_rests - log_rests.max())
        return sets, weights / weights.sum()

    def _changes(self, inside: Ints, outside: Ints) -> Annotated[Floats, "n_inside+1 n_outside+1"]:
        """The change of the log posterior as one entry leaves and one enters. The last row and column are for none."""
        rows = self.precision[inside]
        across = rows[:, outside]
        covariance = np.linalg.inv(rows[:, inside])
        coupling = covariance @ across
        values = covariance @ self.score[inside]
        variance = covariance.diagonal()

        # The score and precision of each outside entry given the set, and then given the set less one member.
        score = self.score[outside] - values @ across
        precision = self.precision.diagonal()[outside] - (coupling * across).sum(axis=0)
        share = coupling / variance[:, None]
        score = np.vstack([score + share * values[:, None], score])
        precision = np.maximum(np.vstack([precision + share * coupling, precision]), 1e-12)

        of_entering = (score**2 / precision - np.log(precision)) / 2 + self.odds[outside]
        of_leaving = -(values**2 / variance + np.log(variance)) / 2 - self.odds[inside]
        change = np.zeros((len(inside) + 1, len(outside) + 1))
        change[:, :-1] = of_entering
        change[:-1] += of_leaving[:, None]
        change[-1, -1] = -np.inf
        return change


def _rates(change: Floats) -> tuple[Floats, float]:
    """The moves' cumulative chances, and the log of the time until one is made.

    Barker's rate is t / (1 + t) for a move that multiplies the posterior by t.
    """
    log_rates = -np.logaddexp(0, -change)
    cumulative = np.exp(log_rates - log_rates.max()).cumsum()
    return cumulative / cumulative[-1], -log_rates.max() - np.log(cumulative[-1])


def _move(current: Bools, inside: Ints, outside: Ints, move: int) -> None:
    leaving, entering = divmod(move, len(outside) + 1)
    current[inside[leaving : leaving + 1]] = False
    current[outside[entering : entering + 1]] = True
