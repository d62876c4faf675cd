"""Gauss-Newton on a line parameter, choosing the wrong lines and learning the noise anew at every step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.linear import Information, Linearised, reconcile
from tcr.discovery.noise import Noise
from tcr.discovery.problem import Problem
from tcr.discovery.selection import Selection, select

PASSES = 14
RATIO_RANGE = (0.02, 1e4)
# Parameters chosen from outside may be unidentifiable together. A weak prior keeps them finite.
CHOSEN_PRIOR = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The last step of a fit. `residual` is against the injections as read, `left` after correcting them.

    `ratio` is where the step was linearised, `step` leads from there to the estimate, and `dispersion` scales the
    variances that `selection` implies to those the residuals show.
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
    drivers: Floats
    converged: bool


def to_coordinate(change: Floats, relief: Floats) -> Floats:
    """A relative change of a parameter, in the coordinate in which its effect on the meters is linear."""
    return change / np.maximum(1 + change * relief, 1e-9)


def moved(ratio: Floats, coordinate: Floats, relief: Floats) -> Floats:
    """`ratio` after a change given in that coordinate. A change that would stop the line's flow gives the largest."""
    return np.clip(ratio * (1 + coordinate / np.maximum(1 - coordinate * relief, 1e-9)), *RATIO_RANGE)


def fit_lines(problem: Problem, chosen: Ints | None = None) -> Fit:
    """Fit the lines that the history asks for, or exactly those `chosen`."""
    ratio, last = np.ones(len(problem.network.lines)), None
    for number in range(PASSES):
        last = _step(problem, ratio, last, chosen, suspect_injections=number >= 2)
        if last.converged and number >= 2:
            break
        active, ratio = last.selection.active, np.ones(len(ratio))
        ratio[active] = moved(last.ratio, last.step, last.relief)[active]
    assert last is not None
    return last


def _step(problem: Problem, ratio: Floats, last: Fit | None, chosen: Ints | None, *, suspect_injections: bool) -> Fit:
    network = problem.scaled(ratio)
    model, correction = problem.kind.linearise(network, problem.metered), None if last is None else last.correction
    predicted, drivers = problem.predict(network, correction)
    flipped = _reversed(problem.value, predicted)
    residual = np.where(flipped, -problem.value, problem.value) - predicted
    if correction is not None and correction.any():
        residual += model.of_injections(correction)
    drivers = np.where(np.isfinite(residual).any(axis=1)[:, None], np.nan_to_num(drivers), 0)

    before = Noise.first(problem, residual) if last is None else last.noise
    noise = before.learned(problem, model, residual, suspect_injections=suspect_injections)
    weight, variance = noise.weight, noise.variance(problem)
    (left,), (correction,) = reconcile(model, weight, variance, np.nan_to_num(residual)[None])
    scores = model.to_pushes(left * weight) * drivers
    rows = weight.any(axis=1) if weight.any() else slice(None)
    information = Information(model, weight[rows], variance[rows], drivers[rows])
    dispersion = _dispersion(scores[rows], information, noise)

    # The selection weighs each parameter against its nominal value, so the score is carried back to there.
    active, relief = np.flatnonzero(ratio != 1), np.zeros(len(ratio))
    relief[active] = problem.kind.relief(network, active)
    back = to_coordinate(1 / ratio - 1, relief)
    score = scores.sum(axis=0) - back[active] @ information.columns(active)
    if chosen is None:
        selection = select(information, score, active, dispersion * _entry_z(len(ratio)) ** 2)
    else:
        selection = Selection.of(information, score, chosen, CHOSEN_PRIOR)
    entered = np.setdiff1d(selection.active, active)
    relief[entered] = problem.kind.relief(network, entered)
    step = back.copy()
    step[selection.active] += selection.values

    converged = (
        set(selection.active) == set(active)
        and _settled(ratio[selection.active], step[selection.active], selection, dispersion)
        and _steady(before.sigma, noise.sigma)
        and _steady(before.injection_sigma, noise.injection_sigma)
    )
    left = np.where(np.isfinite(residual), left, np.nan)
    parts = (selection, information, model, dispersion, noise, flipped, residual, left, correction, drivers)
    return Fit(ratio, step, relief, *parts, converged)


def _entry_z(lines: int) -> float:
    """A sound model lets about half a line into the fit by chance, however many lines it has."""
    return max(2.5, float(-ndtri(0.25 / lines)))


def _settled(ratio: Floats, step: Floats, selection: Selection, dispersion: float) -> bool:
    pinned = ((ratio >= RATIO_RANGE[1]) & (step > 0)) | ((ratio <= RATIO_RANGE[0]) & (step < 0))
    return bool((pinned | (step**2 < 0.1 * dispersion * selection.covariance.diagonal())).all())


def _steady(before: Floats, after: Floats) -> bool:
    """Whether the noise has stopped moving. A level that only fades away is of no consequence."""
    if not after.any():
        return True
    change = np.log(np.maximum(after, 1e-12) / np.maximum(before, 1e-12))[after > 0]
    return bool(change.max() < 0.3 and abs(np.median(change)) < 0.1)


def _reversed(value: Floats, predicted: Floats) -> Bools:
    """Meters that fit far better with their sign turned."""
    enough = statistics.count(value - predicted) >= 8
    return enough & (statistics.median(abs(value + predicted)) < 0.35 * statistics.median(abs(value - predicted)))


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
