"""What units could give, given what they were forecast to.

A unit's error depends on its own forecast: a wind farm forecast at 700 MW can lose 700, and one at 50 cannot. So a past
hour is not replayed in MW but by its percentile: where the unit's outcome ranked among the hours with a like forecast.
The ranks of one hour stay together, which keeps the way in which units fall short at once. Weather forecasters know
this as the Schaake shuffle.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.forecasts.pairs import Pairs, filled

# Levels of forecast at which a unit's outcomes are tabled. With 60 days of history, neighbours share most hours.
LEVELS = 24


@dataclass(frozen=True, eq=False)
class PastAvailability:
    """The history of the units `ids`.

    `level_mw` is units by levels of forecast, and `outcome_mw` is units by levels by ranks: what was available at such
    a forecast, from the worst up. `rank` is past intervals by units.
    """

    ids: pd.Index
    level_mw: Annotated[Floats, "n_unit n_level"]
    outcome_mw: Annotated[Floats, "n_unit n_level n_rank"]
    rank: Annotated[Ints, "n_past n_unit"]

    def replay(self, intervals: Ints, forecast_mw: Floats) -> Floats:
        """Units by `intervals`: what each unit has available if its percentile is that of the past interval."""
        units = np.arange(len(self.ids))
        has_forecast = (forecast_mw > 0) & np.isfinite(forecast_mw)
        asked_mw = np.where(has_forecast, forecast_mw, self.level_mw[:, -1])
        known_mw = np.minimum(asked_mw, self.level_mw[:, -1])
        level = abs(self.level_mw - known_mw[:, None]).argmin(axis=1)
        level_mw = self.level_mw[units, level, None]
        outcome_mw = carried(self.outcome_mw[units, level], level_mw, known_mw[:, None])
        # Above the highest level nothing shows that shortfalls stop growing, so they grow in proportion.
        outcome_mw *= (asked_mw / known_mw)[:, None]
        outcome_mw[~has_forecast] = forecast_mw[~has_forecast, None]
        first_of_unit = units * outcome_mw.shape[1]
        return outcome_mw.astype(np.float32).take(first_of_unit + self.rank[intervals]).T


def carried(actual_mw: Floats, forecast_mw: Floats, to_mw: Floats) -> Floats:
    """What an outcome would have been at the nearby forecast `to_mw`.

        a' = a f' / f      where f' < f, so that it cannot fall below zero
        a' = a + f' - f    elsewhere, so that a calm hour's total loss does not become a windy hour's

    Forecasts are positive.
    """
    scaled_mw = actual_mw * (to_mw / forecast_mw)
    shifted_mw = actual_mw + (to_mw - forecast_mw)
    return np.where(to_mw < forecast_mw, scaled_mw, shifted_mw)


def past_availability(pairs: Pairs, ranks: int, window: int, rng: np.random.Generator) -> PastAvailability:
    """Table each unit's outcomes in `ranks` ranks, from the `window` intervals nearest each level of forecast.

    Each unit of `pairs` has at least one reading beside a positive forecast.
    """
    count = len(pairs.ids)
    level_mw = np.zeros((count, LEVELS))
    outcome_mw = np.zeros((count, LEVELS, ranks), np.float32)
    percentile = np.full(pairs.forecast_mw.shape, np.nan)
    # A unit that was forecast to give nothing could not fall short, so such an interval has no percentile.
    telling = pairs.matched & (pairs.forecast_mw > 0)
    for unit in range(count):
        rows = np.flatnonzero(telling[:, unit])
        rows = rows[np.argsort(pairs.forecast_mw[rows, unit], kind="stable")]
        forecast_mw = pairs.forecast_mw[rows, unit]
        actual_mw = pairs.actual_mw[rows, unit].clip(min=0)
        level_mw[unit], outcome_mw[unit], percentile[rows, unit] = _table(forecast_mw, actual_mw, ranks, window)
    rank = (filled(percentile, rng) * ranks).astype(np.int16)
    return PastAvailability(pairs.ids, level_mw, outcome_mw, rank)


def _table(forecast_mw: Floats, actual_mw: Floats, ranks: int, window: int) -> tuple[Floats, Floats, Floats]:
    """One unit's levels, its outcomes at each, and each interval's percentile from 0 to 1. Forecasts come sorted."""
    window = min(window, len(forecast_mw))
    first = np.linspace(0, len(forecast_mw) - window, LEVELS).astype(int)
    # Equal forecasts are equally like, so a window takes all or none of them.
    starts = np.searchsorted(forecast_mw, forecast_mw[first], "left")
    ends = np.searchsorted(forecast_mw, forecast_mw[first + window - 1], "right")
    level_mw = np.array([forecast_mw[start:end].mean() for start, end in zip(starts, ends, strict=True)])
    nearest = abs(forecast_mw[:, None] - level_mw).argmin(axis=1)

    outcome_mw, percentile = np.zeros((LEVELS, ranks)), np.zeros(len(forecast_mw))
    for level, (start, end) in enumerate(zip(starts, ends, strict=True)):
        moved_mw = carried(actual_mw, forecast_mw, level_mw[level])
        ordered_mw = np.sort(moved_mw[start:end])
        outcome_mw[level] = ordered_mw[np.arange(ranks) * len(ordered_mw) // ranks]
        own_mw = moved_mw[nearest == level]
        below, up_to = (np.searchsorted(ordered_mw, own_mw, side) for side in ("left", "right"))
        mid_rank = np.minimum((below + up_to) / 2, len(ordered_mw) - 0.5)
        percentile[nearest == level] = mid_rank / len(ordered_mw)
    return level_mw, outcome_mw, percentile
