"""Noticing that the end of a history no longer resembles the rest, which a robust fit would pass off as outliers."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats
from tcr.discovery import statistics

RECENT_ROWS = 6
FAR_Z = 4.0
STEP_Z, SMALLEST_STEP = 6.0, 0.1


def recent_change(z: Floats, meters: int) -> int:
    """The row since which at least `meters` columns of standardised residuals have stayed far off, or 0 for none."""
    recent = z[-RECENT_ROWS:]
    off = (statistics.median(abs(recent)) > FAR_Z) & (statistics.count(recent) > RECENT_ROWS / 2)
    if off.sum() < meters or len(z) < 3 * RECENT_ROWS:
        return 0
    far = np.nan_to_num(np.sign(statistics.median(abs(z[:, off]).T) - 0.75 * FAR_Z))
    return len(z) - 1 - int(np.cumsum(far[::-1]).argmax())


def lasting_step(scores: Floats, information: Floats) -> int:
    """The row at which some parameter stepped to another value, or 0 for none: a CUSUM test of its scores by row.

    A step this old is no outlier to the fit, which would settle between the two values and call the rest noise.
    """
    rows = len(scores)
    if rows < 3 * RECENT_ROWS:
        return 0
    centred = scores - scores.mean(axis=0)
    before = np.arange(1, rows)[:, None] / rows
    sums, balance = abs(np.cumsum(centred, axis=0)[:-1]), before * (1 - before)
    z = sums / np.sqrt(balance * np.maximum((centred**2).sum(axis=0), 1e-300))
    z *= (sums > SMALLEST_STEP * balance * information) & (information > 1) & (balance * rows > RECENT_ROWS)
    return int(z.max(axis=1).argmax()) + 1 if z.max() > STEP_Z else 0
