"""From a unit's cost function to its marginal cost, and to a flat price: the size of its mean slope over the range."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats
from tcr.model import cost_curve

DEFAULT_COST = 1.0
# A polynomial's marginal cost is followed this far where the unit's range has no end.
FURTHEST_MW = 1e4
# A marginal cost that bends is cut into this many straight pieces.
PIECES = 8


def polynomial_curve(coefficients: Floats, low: float, high: float) -> str:
    """The `cost_curve` of a polynomial whose coefficients run from the highest power down."""
    marginal = np.polyder(np.trim_zeros(np.asarray(coefficients, float), "f"))
    low_mw, high_mw = np.clip([low, high], -FURTHEST_MW, FURTHEST_MW)
    output_mw = np.linspace(low_mw, high_mw, 2 if len(marginal) <= 2 else PIECES + 1)
    return cost_curve.as_text(output_mw, np.polyval(marginal, output_mw))


def piecewise_curve(breaks: Floats, slopes: Floats) -> str:
    """The `cost_curve` on which `slopes[k]` holds from `breaks[k]` to `breaks[k + 1]`."""
    return cost_curve.as_text(np.repeat(breaks, 2)[1:-1], np.repeat(slopes, 2))


def polynomial_slope(coefficients: Floats, low: float, high: float) -> float:
    """Coefficients run from the highest power down. Without a finite range, the slope is that at its end, or at 0."""
    ends = [end for end in (low, high) if np.isfinite(end)] or [0.0]
    if len(coefficients) < 2:
        return 0.0
    # The chord's slope, as a sum that neither cancels nor divides by an empty range.
    value, slope = 0.0, 0.0
    for coefficient in coefficients:
        value, slope = value * ends[0] + coefficient, slope * ends[-1] + value
    return abs(float(slope))


def piecewise_slope(breaks: Floats, slopes: Floats, low: float, high: float) -> float:
    """`slopes[k]` holds from `breaks[k]` to `breaks[k + 1]`; the first and last run on beyond the breaks."""
    low, high = low if np.isfinite(low) else breaks[0], high if np.isfinite(high) else breaks[-1]
    if not high > low:
        return abs(float(slopes[np.searchsorted(breaks[1:-1], low)]))
    widths = np.diff(np.r_[low, np.clip(breaks[1:-1], low, high), high])
    return abs(float(widths @ slopes / (high - low)))
