"""No limit is trusted further than its own history bears out."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from scipy.special import bdtrc

from tcr.arrays import Bools, Floats
from tcr.discovery.misfit import Misfit

# Breaches are clearly too many if the risk asked would bring so many less often than this.
CLEARLY = 0.05


def widened(misfit: Misfit, samples: Floats, risk: float, rng: np.random.Generator) -> tuple[Floats, Bools]:
    """Replay the margins that `samples` give against the errors of held-out hours, and widen those that fail.

    Returns the samples, and which of the misfit's positions failed. There, each sample takes the error of a past block
    of hours if that was beyond both the noise and the sample itself.
    """
    lowest, highest = _margins(samples, risk)
    is_over = misfit.blocks - misfit.block_noise > highest
    is_under = misfit.blocks + misfit.block_noise < lowest
    breaches = np.maximum(is_over.sum(axis=0), is_under.sum(axis=0))
    n_block = len(misfit.blocks)
    chance_of_so_many = bdtrc(np.maximum(breaches - 1, 0), n_block, risk)
    has_failed = (breaches > 0) & (chance_of_so_many < CLEARLY)

    is_real = has_failed & (abs(misfit.blocks) > misfit.block_noise)
    past_blocks = rng.integers(n_block, size=samples.shape[1])
    past_error = (misfit.blocks * is_real)[past_blocks].T.astype(np.float32)
    return np.where(abs(past_error) > abs(samples), past_error, samples), has_failed


def with_latest(misfit: Misfit, samples: Floats, risk: float) -> tuple[Floats, Bools]:
    """Cover an error that the last readings show beyond the margins: however rare it was, it is how the grid is now.

    Returns the samples, and the positions at which it was beyond. Every other sample takes it, as it may also pass.
    """
    lowest, highest = _margins(samples, risk)
    is_beyond = (misfit.latest > highest) | (misfit.latest < lowest)
    covered = samples.copy()
    covered[is_beyond, ::2] = misfit.latest[is_beyond, None]
    return covered, is_beyond


def _margins(samples: Annotated[Floats, "n_place n_sample"], risk: float) -> tuple[Floats, Floats]:
    """The lowest and the highest error that margins from these samples cover."""
    low, high = np.quantile(samples, [risk, 1 - risk], axis=1)
    return np.minimum(low, 0), np.maximum(high, 0)
