"""Robust summaries of columns with gaps, and the tests built on them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from tcr.arrays import Bools, Floats, cache_blocks
from tcr.threads import each

# Gaussian noise passes this once in 370 readings, so a robust loss from there on costs it under 1% of efficiency.
OUTLIER_Z = 3.0
# 1 / Φ⁻¹(0.75): a Gaussian's standard deviation over its median size.
MAD_TO_SIGMA = 1.4826
# One wild reading among fewer than this cannot be outvoted.
FEWEST_TO_OUTVOTE = 3


def count(values: Floats) -> Floats:
    return np.isfinite(values).sum(axis=0).astype(float)


def mean(values: Floats) -> Floats:
    """Each column's mean, 0 where it has no value."""
    total = values.sum(axis=0)
    if not np.isnan(total).any():
        return total / max(len(values), 1)
    return np.nansum(values, axis=0) / np.maximum(count(values), 1)


def median(values: Floats) -> Floats:
    """Each column's median, NaN where it has no value."""
    return quantiles(values, 0.5)[0]


def quantiles(values: Floats, *levels: float) -> list[Floats]:
    """Midway between the two nearest values. NumPy's own loops over the columns once there are gaps."""
    # Sorting is several times quicker along contiguous memory.
    ordered, last = np.array(values, order="F"), np.maximum(count(values) - 1, 0)
    ordered.sort(axis=0)
    places = (np.stack([np.floor(level * last), np.ceil(level * last)]).astype(int) for level in levels)
    return [np.take_along_axis(ordered, pair, axis=0).mean(axis=0) for pair in places]


def spread(values: Floats) -> Floats:
    """Each column's size about zero: the root mean square of Gaussian noise, little moved by outliers."""
    if values.ndim == 2 and len(blocks := cache_blocks(values.shape[1], len(values))) > 1:
        return np.concatenate(list(each(spread, [values[:, block] for block in blocks])))
    size = abs(values)
    # Coarse or noiseless meters put most residuals at exactly zero, where the median alone would see no noise.
    middle, high = quantiles(size, 0.5, 0.95)
    bound = OUTLIER_Z * np.maximum(MAD_TO_SIGMA * middle, 0.1 * np.minimum(mean(size), high))
    return np.where(count(values) > 0, np.sqrt(mean(np.minimum(size, bound) ** 2)), np.nan)


def successive_noise(values: Floats) -> Floats:
    """Each column's noise, judged from the steps between its rows, which slow swings hardly touch."""
    return spread(np.diff(values, axis=0, prepend=np.nan)) / np.sqrt(2)


def robust_weights(z: Floats) -> Floats:
    """1 for an ordinary residual, falling with its square beyond `OUTLIER_Z`, and 0 for a gap."""
    weights = OUTLIER_Z**2 / np.maximum(z * z, OUTLIER_Z**2)
    return np.fmax(weights, 0, out=weights)


def robust_loss(z: Floats) -> Floats:
    """The loss that `robust_weights` minimise: the square at first, and then only its logarithm."""
    return np.minimum(z**2, OUTLIER_Z**2) + OUTLIER_Z**2 * np.log(np.maximum((z / OUTLIER_Z) ** 2, 1))


def persistence(values: Floats) -> Floats:
    """Each column's correlation with its previous row."""
    return mean(values[1:] * values[:-1]) / np.maximum(mean(values**2), 1e-300)


def serial_inflation(values: Floats) -> Floats:
    """How much less each column's mean is worth than that of independent rows, if it is autoregressive."""
    correlation = np.clip(persistence(values) - 1 / np.sqrt(np.maximum(count(values), 1)), 0, 0.98)
    return (1 + correlation) / (1 - correlation)


def exceeds_noise(z_squared: Floats) -> bool:
    """Whether most of these squares of standardised scores are clearly too large.

    They are cut off at two standard errors, so that a few faults count for little. Noise then gives 0.92 ± 1.1.
    """
    return len(z_squared) > 0 and bool(np.minimum(z_squared, 4).mean() > 1.2 + 4 / np.sqrt(len(z_squared)))


def beyond(estimate: Floats, error: Floats, smallest: Floats | float) -> Floats:
    """The p-value of the hypothesis that the true size is at most `smallest` (McCarthy and Smyth's TREAT)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        p_value = ndtr((smallest - abs(estimate)) / error) + ndtr(-(smallest + abs(estimate)) / error)
    return np.clip(np.nan_to_num(p_value, nan=1.0), 0, 1)


def small_sample_factor(rows: Floats | float) -> Floats:
    """Widens a standard error estimated from few rows, so that Gaussian tails cover Student's out to about 3σ."""
    return np.asarray(1 + 3 / np.maximum(np.asarray(rows, float) - 2, 0.05))


def benjamini_hochberg(p_values: Floats, fdr: float) -> Bools:
    """Which hypotheses the step-up rule rejects at false discovery rate `fdr`."""
    ordered = np.sort(p_values)
    passing = ordered[ordered <= fdr * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)]
    return p_values <= passing.max(initial=-1.0)
