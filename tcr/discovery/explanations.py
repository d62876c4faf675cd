"""Rival explanations of the same residuals.

Lines of one loop whose flows rise and fall together leave nearly the same trace, so that several sets of wrong lines
fit a history about equally well. A Markov chain visits those sets in proportion to their posterior probability.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.linear import Information
from tcr.discovery.selection import Selection

FAULT_SIZE, SMALL_ERROR = 0.45, 0.1
# Beyond this ratio a parameter is no ordinary fault, and no prior pulls it back.
GROSS_RATIO = 3.0
# Standard errors are widened by this. One calibration serves every hour, so an unlucky one spoils a whole run.
CAUTION = 1.25
# Bounds on the prior chance that a line is wrong. Faults too weak to be found cannot be counted, hence the lower one.
# It costs next to nothing on a line that is well measured.
FAULT_SHARES = (0.12, 0.2)
MOST_RIVALS = 120
SEARCHES, SEARCH_STEPS, SEARCH_BONUS = 3, 40, 2.0
STEPS, WORLDS = 500, 1000


@dataclass(frozen=True, eq=False)
class Explanations:
    """A Gaussian model of some `lines`, and in `worlds` (draws by lines) the sets of them that may be the wrong ones.

    Given a set, its departures b have the precision `gram` and the mean that solves `gram @ b = score`. A departure b
    multiplies the nominal value by 1 + b times the ratio at which the fit was linearised.
    """

    lines: Ints
    gram: Floats
    score: Floats
    worlds: Bools

    def rivals(self, line: int) -> tuple[float, Ints]:
        """The chance that other lines are wrong in this one's place, and those lines."""
        without = ~self.worlds[:, self.lines == line][:, 0]
        if not without.any():
            return 0.0, np.zeros(0, int)
        beside = self.worlds[~without].mean(axis=0) if not without.all() else 0.0
        instead = self.worlds[without].mean(axis=0) > beside + 0.1
        return float((without & self.worlds[:, instead].any(axis=1)).mean()), self.lines[instead]

    def if_wrong(self, line: int) -> tuple[float, float]:
        """A line's departure and its standard error, in the likeliest explanation that holds it to be wrong."""
        own = self.lines == line
        sets, counts = np.unique(self.worlds[self.worlds[:, own][:, 0]], axis=0, return_counts=True)
        wrong = sets[counts.argmax()]
        (row,) = np.linalg.inv(self.gram[np.ix_(wrong, wrong)])[own[wrong]]
        return float(row @ self.score[wrong]), float(np.sqrt(row[own[wrong]][0]))


def prior_precision(ratio: Floats) -> Floats:
    """Of the departure of a wrong parameter, where the fit is linearised at `ratio` times nominal."""
    return np.where(ratio > GROSS_RATIO, 1e-12, (ratio / FAULT_SIZE) ** 2)


def explain(
    lines: Ints, gram: Floats, score: Floats, selection: Selection, ratio: Floats, dispersion: float, flattered: Floats
) -> tuple[Explanations, Floats | None]:
    """The posterior around a settled fit, and the ratios of a clearly better explanation if there is one.

    `gram` and `score` are those of the departures of `lines`, which begin with the active ones.
    `flattered` is the chi-square by which the linear model overstates each active line's lead over its rivals.
    """
    active, dispersion = selection.active, dispersion * CAUTION**2
    gram, score = gram / dispersion, score / dispersion
    gross, prior = ratio[lines] > GROSS_RATIO, prior_precision(ratio[lines])
    odds = np.log(np.clip((selection.faults(dispersion) + 0.5) / len(ratio), *FAULT_SHARES)) + np.log(prior) / 2
    odds[: len(active)] -= flattered / dispersion / 2
    chain = _Chain(gram + np.diag(prior + 1e-9 * gram.diagonal()), score, odds, gross)
    start, rng = np.arange(len(lines)) < len(active), np.random.default_rng(0)
    if not len(lines):
        return Explanations(lines, chain.gram, score, np.zeros((1, 0), bool)), None

    # Coming down from all lines at once reaches explanations that no single step from the fitted one leads to.
    searches = [
        chain.run(np.ones(len(lines), bool), len(lines) + SEARCH_STEPS, rng, SEARCH_BONUS) for _ in range(SEARCHES)
    ]
    sets, heights, _ = (
        np.concatenate(part) for part in zip(chain.run(start, SEARCH_STEPS, rng), *searches, strict=True)
    )
    best, better = sets[heights.argmax()], None
    if heights.max() > heights[0] + 2 and (best & ~start).any():
        better = np.ones(len(ratio))
        better[lines[best]] = np.maximum(1 + ratio[lines[best]] * chain.mean(best), 0.1)
    sets, _, weights = chain.run(best, STEPS, rng)
    weights = np.exp(weights - weights.max())
    worlds = sets[rng.choice(len(sets), WORLDS, p=weights / weights.sum())]
    return Explanations(lines, chain.gram, score, worlds), better


def suspects(information: Information, selection: Selection, dispersion: float) -> Ints:
    """The active lines, and then those that they could be standing in for."""
    seen = information.diagonal > dispersion * CAUTION**2
    likeness = np.where(seen, 1 - selection.precision / np.where(seen, information.diagonal, 1), 0)
    likeness[selection.active] = 0
    closest = np.argsort(-likeness, kind="stable")[:MOST_RIVALS]
    return np.r_[selection.active, closest[likeness[closest] > 0.4]]


@dataclass(frozen=True, eq=False)
class _Chain:
    """Zanella's locally balanced sampler over sets of lines, which moves by adding, dropping or swapping one."""

    gram: Floats
    score: Floats
    odds: Floats
    kept: Bools

    def mean(self, chosen: Bools) -> Floats:
        return np.linalg.solve(self.gram[np.ix_(chosen, chosen)], self.score[chosen])

    def run(
        self, start: Bools, steps: int, rng: np.random.Generator, bonus: float = 0.0
    ) -> tuple[Bools, Floats, Floats]:
        """The sets visited, their log posteriors, and the logarithm of the time the chain would rest in each.

        A `bonus` on the log odds of every line helps a search across the valleys between explanations.
        """
        sets, heights, rests = np.zeros((steps, len(start)), bool), np.zeros(steps), np.zeros(steps)
        current = start.copy()
        for step in range(steps):
            inside, outside = np.flatnonzero(current), np.flatnonzero(~current)
            heights[step], change = self._neighbours(inside, outside)
            change[-1, :-1] += bonus
            change[:-1, -1] -= bonus
            rates = -np.logaddexp(0, -change.ravel())
            if rates.max() == -np.inf:
                return np.tile(current, (steps, 1)), np.full(steps, heights[step]), np.zeros(steps)
            chances = np.exp(rates - rates.max()).cumsum()
            sets[step], rests[step] = current, -rates.max() - np.log(chances[-1])
            leaving, entering = divmod(int(np.searchsorted(chances, rng.random() * chances[-1])), len(outside) + 1)
            current[inside[leaving : leaving + 1]], current[outside[entering : entering + 1]] = False, True
        return sets, heights, rests

    def _neighbours(self, inside: Ints, outside: Ints) -> tuple[float, Floats]:
        """A set's log posterior, and its change for each line leaving (rows) and entering. The last of each is none."""
        rows = self.gram[inside]
        block, across = rows[:, inside], rows[:, outside]
        covariance = np.linalg.inv(block)
        coupling, values, variance = covariance @ across, covariance @ self.score[inside], covariance.diagonal()
        height = (values @ self.score[inside] - np.linalg.slogdet(block)[1]) / 2 + self.odds[inside].sum()
        share = np.vstack([coupling / variance[:, None], np.zeros(len(outside))])
        score = self.score[outside] - values @ across + share * np.r_[values, 0][:, None]
        precision = (
            self.gram.diagonal()[outside] - (coupling * across).sum(axis=0) + share**2 * np.r_[variance, 0][:, None]
        )
        precision = np.maximum(precision, 1e-12)
        change = np.zeros((len(inside) + 1, len(outside) + 1))
        change[:, :-1] = (score**2 / precision - np.log(precision)) / 2 + self.odds[outside]
        change[:-1] -= np.where(
            self.kept[inside], np.inf, (values**2 / variance + np.log(variance)) / 2 + self.odds[inside]
        )[:, None]
        change[-1, -1] = -np.inf
        return float(height), change
