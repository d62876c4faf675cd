"""The last check of a calibration: replay each limit, with its margin, against the line's own readings.

It sees only the finished ratings and their samples, so it holds whichever way a line came by them.
"""

from __future__ import annotations

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.ratings.examine import RatingFit
from tcr.model.belief import HourlyRatings

# A reading breaks a limit if it lies this many standard deviations of its meter's noise under it.
BREAK_Z = 3.0
# Breaks are clearly too many at this many standard errors over the risk: a one-sided test at 5%.
CONFIDENCE_Z = 1.645
# Breaks come in spells, which makes their count more erratic. So that one long spell cannot excuse itself, the
# readings of an hour and this many more count as one at most.
SPELL_READINGS = 2
# Bounds the memory of the samples in hand to some tens of megabytes.
SAMPLES_AT_ONCE = 1_000_000


def margins_mw(ratings: HourlyRatings, hours: Ints, lines: Ints, risk: float) -> Floats:
    """For each pair of an hour and a line, the margin that at most the share `risk` of its samples exceed."""
    assert ratings.largest_shortfall_mw is not None
    assert ratings.shortfalls is not None
    margin_mw = np.zeros(len(hours))
    uncertain = np.flatnonzero(ratings.largest_shortfall_mw[hours, lines] > 0)
    if not len(uncertain):
        return margin_mw
    count = ratings.shortfalls(hours[:1], lines[:1]).shape[1]
    kept, size = count - 1 - int(risk * count), max(SAMPLES_AT_ONCE // count, 1)
    for start in range(0, len(uncertain), size):
        pairs = uncertain[start : start + size]
        margin_mw[pairs] = np.partition(ratings.shortfalls(hours[pairs], lines[pairs]), kept, axis=1)[:, kept]
    return np.maximum(margin_mw, 0)


def replay(
    fit: RatingFit, ratings: HourlyRatings, judged: Bools, optimism_mw: Floats, risk: float
) -> tuple[Floats, Floats]:
    """Count the readings that break their limit, and say how far each limit has to come down.

    Args:
        ratings: the finished model in the hours of the history.
        judged: the readings to count, intervals by meters.
        optimism_mw: for each reading, how much higher its limit would be had the model not seen its block.

    Returns:
        By meter, the share of its readings that break the limit, and the factor that brings the limit down to their
        quantile at `risk`. That is 1 unless the share is clearly above `risk`.
    """
    value_mw, allowance_mw = np.where(judged, fit.value_mw, np.nan), BREAK_Z * fit.noise_mw
    rating_mw = ratings.rating_mw[:, fit.lines]
    # Only a reading under the rating itself can break the limit, which saves drawing the samples of most.
    hours, meters = np.nonzero(value_mw + allowance_mw < rating_mw)
    limit_mw = rating_mw.copy()
    limit_mw[hours, meters] -= margins_mw(ratings, hours, fit.lines[meters], risk)
    limit_mw = np.minimum(limit_mw + optimism_mw, rating_mw)
    broken = value_mw + allowance_mw < limit_mw

    # A steady line's meter spikes both ways, and as many lows as it has highs are put down to that.
    spikes = np.where(fit.varies, 0, (value_mw - allowance_mw > np.maximum(rating_mw, fit.level_mw)).sum(axis=0))
    number = np.maximum(statistics.count(value_mw), 1)
    share = broken.sum(axis=0) / number
    clustering = statistics.serial_inflation(np.where(judged, broken - share, np.nan))
    clustering = np.minimum(clustering, 1 / fit.step_h + SPELL_READINGS)
    excess = broken.sum(axis=0) - spikes - risk * number
    # The variance of three Poisson counts: the breaks allowed, the high spikes and the low ones.
    variance = clustering * (risk * number + 2 * spikes)
    too_many = excess > CONFIDENCE_Z * np.sqrt(variance)

    factor = np.ones(len(number))
    for meter in np.flatnonzero(too_many):
        ratio = value_mw[:, meter] / np.maximum(limit_mw[:, meter], fit.noise_mw[meter])
        factor[meter] = min(np.nanquantile(ratio, risk, method="lower"), 1.0)
    return share, factor
