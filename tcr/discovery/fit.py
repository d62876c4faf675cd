"""Gauss-Newton on a line parameter, choosing the wrong lines and learning the noise anew at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.explanations import GROSS_RATIO, Explanations, explain, prior_precision, suspects
from tcr.discovery.linear import Information, Linearised, reconcile
from tcr.discovery.noise import Noise
from tcr.discovery.problem import Problem
from tcr.discovery.reversals import fits_reversed
from tcr.discovery.selection import Selection, select

FIRST_PASSES, PASSES = 7, 12
RESTLESS_STEP = 0.05
DEEPEST_CUT = 0.2
LEAST_RATIO = 0.05
BARRED_PRECISION = 1e18
RATIO_RANGE = (0.02, 1e4)
# How far off the linear model may be about a line's effect on an AC flow, as a share of that effect.
LINEAR_ERROR = 0.04
MOST_CLOSE_CALLS = 4
MOST_SLOPES, NUDGE = 2_000_000, 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """The last step of a fit. `residual` is against the injections as read, `left` after correcting them.

    `ratio` is where the step was linearised, `step` leads from there to the estimate, and `dispersion` scales the
    variances that `selection` implies to those the residuals show. `operating` is a `correction` that stays near the
    guessed injections wherever the meters say little: the drivers come from it, and so carry little meter noise.
    """

    ratio: Floats
    step: Floats
    relief: Floats
    selection: Selection
    information: Information
    model: Linearised
    dispersion: float
    noise: Noise
    reversed: Bools
    residual: Floats
    left: Floats
    correction: Floats
    operating: Floats
    drivers: Floats
    converged: bool

    @property
    def loss(self) -> float:
        """Minus twice the log-likelihood, up to a constant, with each meter's noise at its own best value."""
        return float(np.nansum(2 * statistics.count(self.left) * np.log(statistics.spread(self.left) + 1e-7)))

    def excess_over(self, other: Fit, problem: Problem) -> float:
        """How much worse this fit is in robust chi-square, both judged by the other's noise. Finer than `loss`."""
        sigma, variance = other.noise.sigma, other.noise.variance(problem)
        meters = statistics.robust_loss(self.left / sigma) - statistics.robust_loss(other.left / sigma)
        injections = (self.correction**2 - other.correction**2)[variance > 0] / variance[variance > 0]
        return float(np.nansum(meters) + injections.sum())


def to_coordinate(change: Floats, relief: Floats) -> Floats:
    """A relative change of a parameter, in the coordinate in which its effect on the meters is linear."""
    return change / np.maximum(1 + change * relief, 1e-9)


def moved(ratio: Floats, coordinate: Floats, relief: Floats) -> Floats:
    """`ratio` after a change given in that coordinate. A change that would stop the line's flow gives the largest."""
    return np.clip(ratio * (1 + coordinate / np.maximum(1 - coordinate * relief, 1e-9)), *RATIO_RANGE)


def fit_lines(problem: Problem, chosen: Ints | None = None) -> tuple[Fit, Explanations]:
    """Fit the lines that the history asks for, or exactly those `chosen`, and weigh the rival explanations."""
    nominal = np.ones(len(problem.network.lines))
    search = _Search(problem, chosen, np.zeros(len(nominal), bool))
    fit = search.settle(nominal, None, FIRST_PASSES)
    active = fit.selection.active
    restless = np.where(_pinned(fit.ratio, fit.step), 0, abs(fit.step))[active]
    if chosen is None and not fit.converged and restless.max(initial=0) > RESTLESS_STEP:
        # In an AC flow a line may look like the cause to first order, and yet fit at no value.
        second = replace(search, barred=search.barred.copy())
        second.barred[active[restless.argmax()]] = True
        if (other := second.settle(nominal, None, FIRST_PASSES)).converged and other.loss < fit.loss:
            search, fit = second, other
    # Only now may injections be doubted: before, a fault would have passed for their noise.
    search = replace(search, suspect_injections=True)
    fit = search.settle(_next_ratio(problem, fit), fit, PASSES)
    explanations, better = _explained(search, fit)
    if better is not None and chosen is None:
        other = replace(search, chosen=np.flatnonzero(better != 1)).settle(better, fit, FIRST_PASSES)
        if other.converged and other.loss < fit.loss + len(active) * _entry_z(len(nominal)) ** 2 + 20:
            return other, _explained(search, other)[0]
    return fit, explanations


@dataclass(frozen=True, eq=False)
class _Search:
    """The rules of a fit: the lines it must use, those it has learned not to, and whether injections may be noisy."""

    problem: Problem
    chosen: Ints | None
    barred: Bools
    suspect_injections: bool = False

    def settle(self, ratio: Floats, last: Fit | None, passes: int) -> Fit:
        """Step until nothing moves. Failing that, the step that fitted best."""
        best, forget = None, False
        for _ in range(passes):
            last = _step(self, ratio, last)
            # No line conducts without limit. What would need it to is left to the meters or to the misfit.
            absurd = np.flatnonzero((ratio < 1.5 * DEEPEST_CUT) & (ratio * (1 + last.step) < LEAST_RATIO))
            if last.converged and not len(absurd):
                return last
            best = last if best is None or forget or last.loss < best.loss else best
            ratio, forget = _next_ratio(self.problem, last), bool(len(absurd))
            self.barred[absurd], ratio[absurd] = True, 1.0
        assert best is not None
        return best


def _explained(search: _Search, fit: Fit) -> tuple[Explanations, Floats | None]:
    """Sets that fit equally well carry the same flows, so between them the model is linear in the parameters.

    The linear model is a little off an AC flow, and that little decides between close rivals. So there the slopes are
    taken from the AC flow itself or, where that is too much work, the closest calls are refitted with the rival.
    """
    selection, active, problem = fit.selection, fit.selection.active, search.problem
    lines = suspects(fit.information, selection, fit.dispersion)
    flattered: Floats = np.zeros(len(active))
    doubtful = problem.physics == "ac" and search.chosen is None and len(lines) > len(active)
    if doubtful and len(lines) * fit.left.size <= MOST_SLOPES and fit.ratio.max() <= GROSS_RATIO:
        gram, score = _ac_slopes(problem, fit, lines)
    else:
        gram = fit.information.among(lines)
        score = gram[:, : len(active)] @ (1 - 1 / fit.ratio + fit.step)[active] + selection.score[lines]
        score[: len(active)] += selection.prior[active] * selection.values
        flattered = _flattered(search, fit) if doubtful else flattered
    return explain(lines, gram, score, selection, fit.ratio, fit.dispersion, flattered)


def _ac_slopes(problem: Problem, fit: Fit, lines: Ints) -> tuple[Floats, Floats]:
    """The Gram matrix and score of these lines' departures, by finite differences."""
    ratios = [fit.ratio * (1 + NUDGE * (np.arange(len(fit.ratio)) == line)) for line in (-1, *lines)]
    flows = np.array([problem.predict(problem.scaled(ratio), fit.operating)[0] for ratio in ratios])
    slopes, weight = np.nan_to_num(flows[1:] - flows[0]) / NUDGE, fit.noise.weight
    weighed = reconcile(fit.model, weight, fit.noise.variance(problem), slopes)[0] * weight
    gram = np.tensordot(slopes, weighed, ((1, 2), (1, 2)))
    gram = (gram + gram.T) / 2
    return gram, gram @ (1 - 1 / fit.ratio[lines]) + np.tensordot(slopes, np.nan_to_num(fit.left) * weight)


def _flattered(search: _Search, fit: Fit) -> Floats:
    """For each active line, the chi-square of its lead over its closest rival that a refit does not bear out."""
    selection, swaps = fit.selection, fit.selection.swaps()
    leads, rivals, flattered = -swaps.max(axis=1), swaps.argmax(axis=1), np.zeros(len(swaps))
    closeness = np.sqrt(np.maximum(leads, 0) / np.maximum(selection.losses, 1e-9))
    close = np.flatnonzero((closeness < LINEAR_ERROR) & (leads > 4 * fit.dispersion))
    for index in close[np.argsort(closeness[close], kind="stable")[:MOST_CLOSE_CALLS]]:
        ratio, chosen = fit.ratio.copy(), selection.active.copy()
        ratio[chosen[index]], chosen[index] = 1.0, rivals[index]
        other = _Search(search.problem, chosen, search.barred.copy()).settle(ratio, fit, FIRST_PASSES)
        if other.converged:
            flattered[index] = max(leads[index] - other.excess_over(fit, search.problem), 0)
    return flattered


def _next_ratio(problem: Problem, fit: Fit) -> Floats:
    """The step acts on the flows that it leaves, not on those it found, which the lines' joint relief accounts for."""
    lines, active = np.flatnonzero(fit.step), fit.selection.active
    products = fit.drivers[:, lines].T @ fit.drivers[:, lines]
    relief = problem.kind.relief(problem.scaled(fit.ratio), lines) * products
    kept, ratio = np.ones(len(fit.ratio)), np.ones(len(fit.ratio))
    kept[lines] = 1 - relief @ fit.step[lines] / np.maximum(products.diagonal(), 1e-300)
    # Where the other lines turn a flow around, that account fails, and the line's own relief has to do.
    alone = 1 - fit.step * fit.relief
    kept = np.where(kept > 0.3 * alone, kept, alone)
    ratio[active] = (fit.ratio * np.maximum(1 + fit.step / np.maximum(kept, 1e-9), DEEPEST_CUT))[active]
    return np.clip(ratio, *RATIO_RANGE)


def _step(search: _Search, ratio: Floats, last: Fit | None) -> Fit:
    problem, chosen = search.problem, search.chosen
    network = problem.scaled(ratio)
    model, correction = problem.kind.linearise(network, problem.metered), None if last is None else last.operating
    predicted, drivers = problem.predict(network, correction)
    flipped = fits_reversed(problem.value, predicted)
    residual = np.where(flipped, -problem.value, problem.value) - predicted
    if correction is not None and correction.any():
        residual += model.of_injections(correction)
    drivers = np.where(np.isfinite(residual).any(axis=1, keepdims=True), np.nan_to_num(drivers), 0)

    before = Noise.first(problem, residual) if last is None else last.noise
    noise = before.learned(problem, model, residual, suspect_injections=search.suspect_injections)
    weight, variance = noise.weight, noise.variance(problem)
    (left,), (correction,) = reconcile(model, weight, variance, np.nan_to_num(residual)[None])
    operating = correction
    if problem.doubt.any():
        (operating,) = reconcile(model, weight, noise.variance(problem, 1.0), np.nan_to_num(residual)[None])[1]
    scores = model.to_pushes(left * weight) * drivers
    rows = weight.any(axis=1) if weight.any() else slice(None)
    information = Information(model, weight[rows], variance[rows], drivers[rows])
    dispersion = _dispersion(scores[rows], information, noise)

    # The selection weighs each parameter against its nominal value, so the score is carried back to there.
    active, relief = np.flatnonzero(ratio != 1), np.zeros(len(ratio))
    relief[active] = problem.kind.relief(network, active).diagonal()
    back = to_coordinate(1 / ratio - 1, relief)
    score = scores.sum(axis=0) - back[active] @ information.columns(active)
    prior = np.where(search.barred, BARRED_PRECISION, dispersion * prior_precision(ratio))
    if chosen is None:
        selection = select(information, score, active, prior, dispersion * _entry_z(len(ratio)) ** 2)
    else:
        selection = Selection.of(information, score, chosen, prior)
    entered = np.setdiff1d(selection.active, active)
    relief[entered] = problem.kind.relief(network, entered).diagonal()
    step = back.copy()
    step[selection.active] += selection.values

    converged = (
        set(selection.active) == set(active)
        and _settled(ratio[selection.active], step[selection.active], selection, dispersion)
        and _steady(before.sigma, noise.sigma)
        and _steady(before.injection_sigma, noise.injection_sigma)
    )
    left = np.where(np.isfinite(residual), left, np.nan)
    parts = (selection, information, model, dispersion, noise, flipped, residual, left, correction, operating, drivers)
    return Fit(ratio, step, relief, *parts, converged)


def _entry_z(lines: int) -> float:
    """A sound model lets about half a line into the fit by chance, however many lines it has."""
    return max(2.5, float(-ndtri(0.25 / lines)))


def _pinned(ratio: Floats, step: Floats) -> Bools:
    return ((ratio >= RATIO_RANGE[1]) & (step > 0)) | ((ratio <= RATIO_RANGE[0]) & (step < 0))


def _settled(ratio: Floats, step: Floats, selection: Selection, dispersion: float) -> bool:
    return bool((_pinned(ratio, step) | (step**2 < 0.1 * dispersion * selection.covariance.diagonal())).all())


def _steady(before: Floats, after: Floats) -> bool:
    """Whether the noise has stopped moving. A level that only fades away is of no consequence."""
    if not after.any():
        return True
    change = np.log(np.maximum(after, 1e-12) / np.maximum(before, 1e-12))[after > 0]
    return bool(change.max() < 0.3 and abs(np.median(change)) < 0.1)


def _dispersion(scores: Floats, information: Information, noise: Noise) -> float:
    """The scores' variance over that of independent Gaussian noise: a sandwich estimate, pooled over the lines."""
    seen = information.diagonal > 1
    if not seen.any():
        return 1.0
    scores = scores[:, seen] - scores[:, seen].mean(axis=0)
    variance = np.median((scores**2).sum(axis=0) * statistics.serial_inflation(scores) / information.diagonal[seen])
    # A reading beyond the outlier bound pulls less the further out it lies, which flattens the score's slope.
    slope = max(1 - 2 * noise.trust[noise.trust < 1].sum() / noise.trust.sum(), 0.5)
    return max(1.0, float(variance) / slope**2)
