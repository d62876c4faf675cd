"""Lasting changes of a rating, such as a posted derating or a new conductor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.discovery import statistics

# Fewer readings than these cannot be told from outliers, or show no level to have stepped from.
FEWEST_AFTER, FEWEST_BEFORE = 2, 12
# A change still holds if most of this many last readings show it.
LATEST = 5
# The best of a thousand places to cut noise reaches about 3.5 standard errors.
FALL_Z = 5.0
# A rise has to outlast a spell of good weather, and to stand clear of every swing of the line's own.
RISE_HOURS, RISE_SWINGS = 168, 4.0
# About the quantile at which a limit lies at the usual risk.
CAUTION_Z = 2.3
# Each change that is found uncovers the next. What is left after this many counts as variation.
MOST_CHANGES = 3


@dataclass(frozen=True, eq=False)
class Change:
    """One meter's last change: the row `since` which it has held (0 for none), and whether the rating `fell`.

    `factor` has, for each row, today's rating over that row's.
    """

    since: int
    fell: bool
    factor: Floats


def lasting_change(ratio: Floats, step_h: float, min_effect: float) -> Change:
    """Find the steps in one meter's `ratio` of readings to their usual value, by binary segmentation."""
    rows = np.flatnonzero(np.isfinite(ratio))
    since, fell, factor = 0, False, np.ones(len(ratio))
    for _ in range(MOST_CHANGES):
        series = (ratio * factor)[rows]
        cut = _fall(series, min_effect) or _rise(series, step_h, min_effect)
        if not cut:
            break
        before, after = np.median(series[:cut]), np.median(series[cut:])
        swings = np.r_[series[:cut] - before, series[cut:] - after]
        # The earlier readings will pass for today's, so they take the step at its cautious end.
        spread = statistics.spread(swings[:, None])[0]
        error = np.sqrt(np.pi / 2) * spread / np.sqrt(len(series) - cut)
        step = max(after - CAUTION_Z * error, after / 2) / before
        factor[: rows[cut]] *= step
        if rows[cut] > since:
            since, fell = int(rows[cut]), bool(step < 1)
    return Change(since, fell, factor)


def _fall(series: Floats, min_effect: float) -> int:
    """Where the series fell, clearly and to below any earlier spell as long; 0 if it did not."""
    cut, step, swings = _best_cut(-series)
    if step <= min_effect * np.median(series[:cut] if cut else 1):
        return 0
    before, after = series[:cut], series[cut:]
    inflation = statistics.serial_inflation(swings[:, None])[0]
    error = swings.std() * np.sqrt(inflation * (1 / len(before) + 1 / len(after)))
    spell = min(len(before), len(after))
    lowest_spell = pd.Series(before).rolling(spell).median().min()
    # A lull or a dip that has come and gone before will go again: it belongs to the line's variation.
    unprecedented = np.median(after) < lowest_spell - min_effect / 2
    return cut if step > FALL_Z * error and unprecedented else 0


def _rise(series: Floats, step_h: float, min_effect: float) -> int:
    cut, step, swings = _best_cut(series)
    lasted = (len(series) - cut) * step_h >= RISE_HOURS
    if not (cut and lasted):
        return 0
    least_step = max(RISE_SWINGS * swings.std(), min_effect * series[:cut].mean())
    return cut if step > least_step else 0


def _best_cut(series: Floats) -> tuple[int, float, Floats]:
    """The likeliest place of a rise that still holds (by the CUSUM statistic), its size, and what it leaves over."""
    cuts = np.arange(FEWEST_BEFORE, len(series) - FEWEST_AFTER + 1)
    if not len(cuts):
        return 0, 0.0, series
    shortfall = -np.cumsum(series - series.mean())[cuts - 1]
    cusum = shortfall / np.sqrt(cuts * (len(series) - cuts))
    cut = int(cuts[np.argmax(cusum)])
    before, after = np.median(series[:cut]), np.median(series[cut:])
    lately = np.quantile(series[cut:][-LATEST:], 0.5, method="lower")
    still_holds = lately > (before + after) / 2
    swings = np.r_[series[:cut] - before, series[cut:] - after]
    return cut, float(after - before) * still_holds, swings
