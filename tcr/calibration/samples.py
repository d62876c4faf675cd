"""Joint samples of the errors that remain in the power flow's parameters and predictions."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats
from tcr.calibration.shrinkage import draw_errors
from tcr.discovery.fit import moved
from tcr.discovery.results import JointFit, Misfit

LARGE_ERROR = 0.35
# One calibration serves every hour, so its errors do not average out over a run: an unlucky one spoils them all.
# This also allows for the fit's having chosen its own parameters.
CAUTION = 1.25
# Samples are carried to the limits linearly, which overstates the effect of a change beyond this range.
RELATIVE_RANGE = (-0.9, 3.0)
# A repair sits at its limits, where the misfit may be well above or below what the history showed.
MISFIT_STRETCH = 0.6
MISFIT_SCATTER = 0.35


def parameter_samples(joint: JointFit, calibrated: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Lines by samples of true / calibrated - 1, given each line's calibrated over its nominal value."""
    active, estimate = joint.active, joint.estimate.copy()
    # To the prior, an active line counts with its whole distance from nominal.
    estimate[active] = np.log(moved(joint.ratio, joint.estimate, joint.relief)[active])
    draws = np.clip(draw_errors(estimate, joint.error, LARGE_ERROR, count, rng), *RELATIVE_RANGE)
    draws[active] = 0
    for _, twins in joint.twins.groupby("of"):
        cause = np.searchsorted(twins["chance"].cumsum().to_numpy(), rng.random(count))
        for index, twin in enumerate(twins.itertuples()):
            draws[twin.line, cause == index] = rng.normal(twin.estimate, twin.error, (cause == index).sum())

    sizes, axes = np.linalg.eigh(joint.covariance)
    scatter = CAUTION * (axes * np.sqrt(np.maximum(sizes, 0))) @ rng.standard_normal((len(active), count))
    coordinate = joint.estimate[active, None] + scatter - joint.coupling.astype(np.float32) @ draws
    draws[active] = moved(joint.ratio[active, None], coordinate, joint.relief[active, None]) - 1
    changed = np.flatnonzero(calibrated != 1)
    draws[changed] = (1 + draws[changed]) / calibrated[changed, None] - 1
    return np.clip(draws, *RELATIVE_RANGE, out=draws)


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
