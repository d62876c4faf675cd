"""How far to move from the model towards the data, and what a history leaves possible for the rest."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, softmax

from tcr.arrays import Floats

# Priors on what all parameters of a kind share: the size of their small errors, and the share with a large one.
SMALL_SIZES = np.array([0.0, 0.002, 0.005, 0.01, 0.02, 0.04])
SMALL_PRIOR = np.array([0.8, 0.04, 0.04, 0.04, 0.04, 0.04])
LARGE_SHARES = np.geomspace(1e-4, 0.3, 10)
UNSEEN_ERROR = 1e3


def sure_trust(difference: Floats, error: Floats) -> Floats:
    """The paper's equation 9: the weight on the data that minimises Stein's unbiased estimate of the risk."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(np.nan_to_num(1 - (error / difference) ** 2), 0, 1)


def draw_errors(
    estimate: Floats, error: Floats, large_size: float, count: int, rng: np.random.Generator, least_share: float = 0.0
) -> Floats:
    """Parameters by samples of true relative errors, each given its own Gaussian estimate.

    The prior is a spike and a slab, whose width and share are learned from all the estimates. So where the history
    shows a sound model, little is put down to chance, and where it shows faults, unseen parameters may have them too.
    However sound the rest, a parameter's prior chance of a large error is at least `least_share`.
    """
    estimate, variance = np.nan_to_num(estimate)[:, None], np.minimum(error, UNSEEN_ERROR)[:, None] ** 2
    spike, slab = _log_density(estimate, variance + SMALL_SIZES**2), _log_density(estimate, variance + large_size**2)
    # A gross fault, such as an open line, is one more large error however far out it lies.
    slab = np.maximum(slab, -4.5 - np.log(variance + large_size**2) / 2)
    evidence = [np.logaddexp(np.log1p(-share) + spike, np.log(share) + slab).sum(axis=0) for share in LARGE_SHARES]
    chance = softmax(np.array(evidence) + np.log(SMALL_PRIOR))
    world, draws = rng.choice(chance.size, count, p=chance.ravel()), np.zeros((len(estimate), count), np.float32)
    for index in np.unique(world):
        row, column = divmod(index, len(SMALL_SIZES))
        share, shape = LARGE_SHARES[row], (len(estimate), int((world == index).sum()))
        share = max(share, least_share)
        is_large = rng.random(shape, np.float32) < expit(np.log(share / (1 - share)) + slab - spike[:, [column]])
        noise = rng.standard_normal(shape, np.float32)
        large, small = (_posterior(estimate, variance, size, noise) for size in (large_size, SMALL_SIZES[column]))
        draws[:, world == index] = np.where(is_large, large, small)
    return draws


def _log_density(value: Floats, variance: Floats) -> Floats:
    return -(value**2 / variance + np.log(variance)) / 2


def _posterior(estimate: Floats, variance: Floats, prior_size: float, noise: Floats) -> Floats:
    kept = prior_size**2 / (prior_size**2 + variance)
    return (kept * estimate).astype(np.float32) + np.sqrt(kept * variance).astype(np.float32) * noise
