"""Noticing that the end of a history no longer resembles the rest, which a robust fit would pass off as outliers."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats
from tcr.discovery import statistics

RECENT_ROWS = 6
FAR_Z = 4.0


def recent_change(z: Floats, meters: int) -> int:
    """The row since which at least `meters` columns of standardised residuals have stayed far off, or 0 for none."""
    recent = z[-RECENT_ROWS:]
    off = (abs(statistics.median(recent)) > FAR_Z) & (statistics.count(recent) > RECENT_ROWS / 2)
    if off.sum() < meters or len(z) < 3 * RECENT_ROWS:
        return 0
    far = np.nan_to_num(np.sign(statistics.median(abs(z[:, off]).T) - 0.75 * FAR_Z))
    return len(z) - 1 - int(np.cumsum(far[::-1]).argmax())
