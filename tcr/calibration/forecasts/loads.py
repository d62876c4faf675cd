"""How far loads came out above their forecast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.forecasts.pairs import Pairs, filled


@dataclass(frozen=True, eq=False)
class PastLoads:
    """The history of the buses `ids`.

    `error_mw` is past intervals by buses of actual less forecast load, and `total_mw` each interval's forecast: the
    sum of the loads' sizes, so that a bus that feeds in does not cancel one that draws.
    """

    ids: pd.Index
    error_mw: Annotated[Floats, "n_past n_bus"]
    total_mw: Annotated[Floats, "n_past"]

    def replay(self, intervals: Ints, forecast_mw: Floats) -> Floats:
        """Buses by `intervals`: the load above `forecast_mw` if the error is that of the past interval.

            e' = e max(1, total' / total)

        Errors grow with the load. They are not made smaller with it, since part of an error does not shrink.
        """
        past_mw = self.total_mw[intervals]
        growth = np.ones(len(past_mw))
        np.divide(abs(forecast_mw).sum(), past_mw, out=growth, where=past_mw > 0)
        growth = growth.clip(min=1).astype(np.float32)
        return (self.error_mw[intervals] * growth[:, None]).T


def past_loads(pairs: Pairs, rng: np.random.Generator) -> PastLoads:
    """Each bus of `pairs` has at least one reading beside a forecast."""
    error_mw = filled(pairs.error_mw, rng)
    total_mw = abs(pairs.complete_forecast_mw).sum(axis=1)
    return PastLoads(pairs.ids, error_mw.astype(np.float32), total_mw)
