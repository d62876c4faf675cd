"""Joint samples of the errors that remain in the power flow's parameters and predictions."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats
from tcr.calibration.shrinkage import draw_errors
from tcr.discovery.explanations import FAULT_SHARES, FAULT_SIZE, SMALL_ERROR, Explanations
from tcr.discovery.fit import moved
from tcr.discovery.results import JointFit, Misfit

# Samples are carried to the limits linearly, which overstates the effect of a change beyond this range.
RELATIVE_RANGE = (-0.9, 3.0)
# They are carried on the linear model's slopes, too. Solving swaps of rival lines in AC on the IEEE 14 and 30-bus
# grids shows the binding flows to be off by this share of the lines' effects, rms.
AC_SLOPE_ERROR = 0.08
# A repair sits at its limits, where the misfit may be well above or below what the history showed.
MISFIT_STRETCH = 0.3
MISFIT_SCATTER = 0.2


def parameter_samples(joint: JointFit, calibrated: Floats, count: int, rng: np.random.Generator, *, ac: bool) -> Floats:
    """Lines by samples of true / calibrated - 1, given each line's calibrated over its nominal value.

    A sample that swaps a fault for its rival moves the limits by the small difference of two large effects. In an `ac`
    flow neither effect is quite the linear one, so each is varied in proportion to its size.
    """
    active, lines, estimate = joint.active, joint.explanations.lines, joint.estimate.copy()
    # To the prior, an active line counts with its whole distance from nominal.
    estimate[active] = np.log(moved(joint.ratio, joint.estimate, joint.relief)[active])
    draws = np.clip(draw_errors(estimate, joint.error, FAULT_SIZE, count, rng, FAULT_SHARES[0]), *RELATIVE_RANGE)
    # Large errors of the rival lines are the explanations' to draw.
    draws[lines] *= abs(draws[lines]) < SMALL_ERROR
    draws[active] = 0
    departures = _departures(joint.explanations, count, rng)
    departures[: len(active)] -= joint.coupling.astype(np.float32) @ draws
    draws[lines] += joint.ratio[lines, None] * departures
    changed = np.flatnonzero(calibrated != 1)
    draws[changed] = (1 + draws[changed]) / calibrated[changed, None] - 1
    if ac:
        draws[lines] *= 1 + AC_SLOPE_ERROR * rng.standard_normal((len(lines), count), np.float32)
    return np.clip(draws, *RELATIVE_RANGE, out=draws)


def _departures(explanations: Explanations, count: int, rng: np.random.Generator) -> Floats:
    """Each sample takes one explanation, and Gaussian values for the lines that it holds to be wrong."""
    sets, which = np.unique(explanations.worlds, axis=0, return_inverse=True)
    which, departures = which[np.arange(count) % len(which)], np.zeros((len(explanations.lines), count))
    for index, wrong in enumerate(sets):
        root = np.linalg.cholesky(explanations.gram[np.ix_(wrong, wrong)])
        noise = rng.standard_normal((wrong.sum(), (which == index).sum()))
        centre = np.linalg.solve(root, explanations.score[wrong])
        departures[np.ix_(wrong, which == index)] = np.linalg.solve(root.T, centre[:, None] + noise)
    return departures


def misfit_samples(misfit: Misfit, places: int, count: int, rng: np.random.Generator) -> Floats:
    """Places by samples. Each sample is the misfit of one past interval, so that its pattern over the grid is kept."""
    features = misfit.features[rng.integers(len(misfit.features), size=count)]
    features = features * (1 + MISFIT_STRETCH * rng.standard_normal((count, 1)))
    scatter = np.hypot(misfit.scatter, MISFIT_SCATTER * np.linalg.norm(misfit.coefficients, axis=0))
    known = misfit.coefficients.T.astype(np.float32) @ features.T.astype(np.float32)
    known += scatter[:, None].astype(np.float32) * rng.standard_normal(known.shape, np.float32)
    samples = np.zeros((places, count), np.float32)
    samples[misfit.positions] = known
    like = rng.integers(misfit.metered, size=(len(misfit.unmetered), count), dtype=np.int32)
    borrowed = np.where(like < len(known), known[np.minimum(like, len(known) - 1), np.arange(count)], 0)
    samples[misfit.unmetered] = borrowed * rng.choice(np.array([-1, 1], np.int8), like.shape)
    return samples
