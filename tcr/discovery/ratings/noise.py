"""Telling a rating's real variation from its meter's noise, which is small, forgets the last hour and errs both ways.

Residuals are intervals by meters, as shares of each line's base rating.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, ndtr

from tcr.arrays import Bools, Floats
from tcr.discovery import statistics

# Scatter beyond this share of the rating is put down to a meter only if it says so, or most other meters agree.
CREDIBLE_NOISE = 0.03
FEWEST_PEERS = 5
# Meters of one kind differ in their noise by up to about this factor.
PEER_SLACK = 1.5
# Hourly weather correlates with the hour before at 0.7 or more. Scatter with less than this is a meter's.
WEATHER_MEMORY = 0.25
# Among a thousand sound meters, about one seems to dip.
DIPS_P_VALUE = 1e-3
# A sound meter passes this one time in 300,000, so even a large grid seldom has a false alarm.
CLEAR_Z = 4.5
# Gaussian noise strays this many standard deviations once in two million readings.
FAR_Z = 5.0
# Even noise with the tails of Student's t with 3 degrees of freedom gives this many lone dips once in 6000 meters.
LONE_DIPS = 4
# The finest error that is told from none. It keeps the tests of a noiseless meter finite.
FINEST_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class Variation:
    """By meter: the `total` variance of its residuals, the `real` part that is no noise, and that part's `error`.

    `dips` marks the meters whose far readings are nearly all low, and `dips_p_value` tests for that.
    """

    total: Floats
    real: Floats
    error: Floats
    dips: Bools
    dips_p_value: Floats

    @classmethod
    def of(cls, residual: Floats, stated: Floats, credible: float, min_effect: float) -> Variation:
        """Real variance is what persists to the next reading, or exceeds the `stated` or else the `credible` noise."""
        number = np.maximum(statistics.count(residual), 1)
        bounded = clipped(residual, FAR_Z + 1)
        total = statistics.mean(bounded**2)
        persistent = statistics.mean(bounded[1:] * bounded[:-1])
        excess = total - np.nan_to_num(stated, nan=credible) ** 2
        real = np.maximum(persistent, excess)

        # Under noise alone, a covariance is good to 1/√n of the variance, and a heavy-tailed variance to 2/√n.
        noise = np.clip(total - real, 0, total)
        tail_factor = np.where(excess > persistent, 2, 1)
        error = tail_factor * (noise + total) / 2 / np.sqrt(number)
        error = np.maximum(error * statistics.small_sample_factor(number), FINEST_SHARE**2)
        return cls(total, real, error, *_dips(residual, min_effect))

    @property
    def varies(self) -> Bools:
        return (self.real > CLEAR_Z * self.error) | self.dips

    def p_value(self, min_effect: float) -> Floats:
        """Of the hypothesis that two standard deviations of the real variation are within `min_effect`."""
        return ndtr(((min_effect / 2) ** 2 - self.real) / self.error)


def clipped(centred: Floats, spreads: float = 3.0) -> Floats:
    """Residuals with their outliers drawn in to so many robust standard deviations."""
    bound = spreads * statistics.spread(centred)
    return np.clip(centred, -bound, bound)


def step_noise(share: Floats) -> Floats:
    """The noise that the steps between successive readings allow at most."""
    steps = np.diff(share, axis=0, prepend=np.nan)
    return statistics.spread(steps) / np.sqrt(2)


def credible_noise(share: Floats, hourly: bool) -> float:
    """The most noise that a meter which states none is believed to have.

    Weather persists from hour to hour, so scatter that most meters show without memory is theirs, however large.
    That says nothing unless the readings are `hourly` or closer.
    """
    centred = clipped(share - statistics.median(share))
    total = statistics.mean(centred**2)
    persistent = statistics.mean(centred[1:] * centred[:-1])
    forgetful = (total > 0) & (persistent < WEATHER_MEMORY * total)
    if not hourly or forgetful.sum() < FEWEST_PEERS:
        return CREDIBLE_NOISE
    usual_noise = float(np.sqrt(np.median(total[forgetful])))
    return max(CREDIBLE_NOISE, PEER_SLACK * usual_noise)


def _dips(residual: Floats, min_effect: float) -> tuple[Bools, Floats]:
    """A sign test on the far readings, and a count of those twice as far below as any is above."""
    far = np.fmax(FAR_Z * statistics.spread(residual), min_effect)
    low = (residual < -far).sum(axis=0)
    high = (residual > far).sum(axis=0)
    p_value = bdtr(high, low + high, 0.5)
    highest = np.nan_to_num(residual).max(axis=0)
    lone = (residual < -np.maximum(far, 2 * highest)).sum(axis=0)
    # In a short history fewer dips must do: one reading in sixty already spends most of the usual risk.
    enough = np.clip(statistics.count(residual) / 60, 2, LONE_DIPS)
    return (p_value < DIPS_P_VALUE) | (lone >= enough), p_value
