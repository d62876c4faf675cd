"""From the limits that a file gives a branch to the columns of `Network.lines`.

Every array here has a row for each branch and a column for each of `TERMS`, in MVA at nominal voltage, with inf where
the file gives none.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from tcr.arrays import Floats

# MATPOWER's rates A, B and C: for ever, for long enough to restore the grid, and until curative moves take effect.
TERMS = ["rating_mw", "emergency_mw", "short_term_mw"]


def current_as_mva(current_ka: ArrayLike, kv: ArrayLike) -> Floats:
    """S = sqrt(3) V I."""
    return np.sqrt(3) * np.asarray(kv, float) * np.asarray(current_ka, float)


def completed(limits_mva: Floats) -> Floats:
    """Each missing limit after an outage becomes the one for the next longer time.

    With rate C alone, that holds for the long term too: what a branch cannot bear for minutes it cannot for hours.
    """
    rating, emergency, short_term = limits_mva.T
    emergency = np.where(np.isfinite(emergency), emergency, rating)
    short_term = np.where(np.isfinite(short_term), short_term, emergency)
    emergency = np.where(np.isfinite(emergency), emergency, short_term)
    return np.column_stack([rating, emergency, short_term])


def rate_columns(rate_a: Floats, rate_b: Floats, rate_c: Floats, terminal_mw: Floats) -> dict[str, Floats]:
    """The columns of a network's lines that hold these rates: B and C are ratios to A, or MW where there is no A."""
    rate_a, rate_b, rate_c = (np.minimum(rate_mw, terminal_mw) for rate_mw in (rate_a, rate_b, rate_c))
    is_rated = np.isfinite(rate_a)
    divisor_mw = np.where(is_rated, rate_a, 1.0)
    return {
        "rating_mw": rate_a,
        "emergency_ratio": np.where(is_rated, rate_b / divisor_mw, 1.0),
        "short_term_ratio": np.where(is_rated, rate_c / divisor_mw, 1.0),
        "emergency_mw": np.where(is_rated, terminal_mw, rate_b),
        "short_term_mw": np.where(is_rated, terminal_mw, rate_c),
    }


def end_ratio(end_mva: Floats, branch_mva: Floats) -> Floats:
    """How many times the branch's limits one end may carry: the least over the terms, and 1 if it has none."""
    comparable = np.isfinite(end_mva) & np.isfinite(branch_mva) & (branch_mva > 0)
    ratios = np.divide(end_mva, branch_mva, out=np.full(end_mva.shape, np.inf), where=comparable)
    least = ratios.min(axis=1)
    return np.where(np.isfinite(least), least, 1.0)


def even_step(angles_deg: Floats) -> float:
    """The step between a phase shifter's taps, or NaN unless even steps meet each tap to within a hundredth of one."""
    ordered = np.sort(angles_deg)
    even = np.linspace(ordered[0], ordered[-1], len(ordered))
    step = float(ordered[-1] - ordered[0]) / max(len(ordered) - 1, 1)
    return step if step > 0 and abs(ordered - even).max() <= step / 100 else np.nan


def angle_limit_mw(low_deg: Floats, high_deg: Floats, shift_deg: Floats, mw_per_rad: Floats) -> Floats:
    """The flow, either way, that keeps the angle across a branch in its range. In DC that angle is shift + flow / b."""
    room_deg = np.minimum(high_deg - shift_deg, shift_deg - low_deg)
    return np.where(np.isfinite(room_deg), np.radians(room_deg) * mw_per_rad, np.inf)
