"""Samples of a constant rating: of one that a meter has read, and of one that none has."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from tcr.arrays import Floats

# Before the readings, a static rating is exact or has a Gaussian error of one of these relative sizes.
ERROR_SIZES = np.array([0.0, 0.005, 0.02, 0.2])
# The share of each size is learned from all meters, and starts as if this many lines had been seen to have it.
PRIOR_LINES = np.array([3.0, 0.25, 0.25, 0.5])
EM_STEPS = 20
# An offset of this many standard errors is no accident among even thousands of meters.
CERTAIN_Z = 5.0


def metered_offsets(offset: Floats, error: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Lines by samples of true / static − 1, given each line's estimated `offset` and its standard `error`.

    Where most meters bear out their static rating, little is put down to chance (empirical Bayes).
    """
    variance = error[:, None] ** 2 + ERROR_SIZES**2
    log_density = -(offset[:, None] ** 2 / variance + np.log(variance)) / 2
    lines = PRIOR_LINES
    for _ in range(EM_STEPS):
        chances = softmax(log_density + np.log(lines), axis=1)
        lines = PRIOR_LINES + chances.sum(axis=0)

    # Given a size, the true offset is Gaussian about the share of the estimate that is believed.
    believed = (ERROR_SIZES**2 / variance).astype(np.float32)
    chance = rng.random((len(offset), count), np.float32)
    size = np.zeros(chance.shape, np.int8)
    for bound in np.cumsum(chances, axis=1).T[:-1]:
        size += chance > bound[:, None]
    believed = np.take_along_axis(believed, size, axis=1)
    scatter = np.sqrt(believed) * rng.standard_normal(believed.shape, np.float32)
    offset, error = offset.astype(np.float32), error.astype(np.float32)
    return believed * offset[:, None] + scatter * error[:, None]


def unmetered_offsets(offset: Floats, error: Floats, lines: int, count: int, rng: np.random.Generator) -> Floats | None:
    """The same for so many `lines` with no meter: each is as far off as a random metered one, and either way.

    None if no metered line is certainly off.
    """
    is_certain = abs(offset) > CERTAIN_Z * error
    certain = np.where(is_certain, np.minimum(abs(offset), 1), 0)
    if not certain.any():
        return None
    like = np.r_[certain, np.zeros(int(PRIOR_LINES[0]))]
    either_way = np.r_[like, -like].astype(np.float32)
    return rng.choice(either_way, (lines, count))
