"""What a repair is told about the grid: the best model of it, and samples of how wrong that may still be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.grid.network import Network


@dataclass(frozen=True, eq=False)
class ErrorSamples:
    """Joint samples of truth minus the calibrated model. Column `s` of every array is one possible world.

    `reactance` and `resistance` are lines by samples, relative (true / calibrated - 1). `flow_mw` (lines by samples)
    and `voltage_pu` (buses by samples) are the misfit that no parameter explains, without meter noise.
    None stands for no error of that kind.
    """

    count: int
    reactance: Floats | None = None
    resistance: Floats | None = None
    flow_mw: Floats | None = None
    voltage_pu: Floats | None = None


@dataclass(frozen=True, eq=False)
class HourlyRatings:
    """Line ratings for some hours, as arrays of hours by all lines of the network.

    `shortfalls(hours, lines)` takes paired positions and returns pairs by samples of calibrated minus true MW, joint
    with `ErrorSamples`. It is only asked about flows within `reach_mw` of the rating, so no sample may exceed that.
    `margin_mw` is for the methods that fix their margins in advance.
    """

    rating_mw: Floats
    margin_mw: Floats | None = None
    reach_mw: Floats | None = None
    shortfalls: Callable[[Ints, Ints], Floats] | None = None


@dataclass(frozen=True, eq=False)
class Belief:
    """A calibrated network with its remaining uncertainty.

    `ratings(times, step_h)` rates the intervals that begin at `times`, and gives an interval the same answer whatever
    others are asked with it. Without `samples` no risk can be stated, and only fixed margins apply. `line_evidence`
    and `bus_evidence` hold "calibrated", "confirmed" or "unverified" by id; an id left out is unverified.
    `risk_floor` is the smallest risk that the history is long enough to support.
    """

    network: Network
    ratings: Callable[[pd.DatetimeIndex, float], HourlyRatings]
    samples: ErrorSamples | None = None
    voltage_margin_pu: Floats | None = None
    line_evidence: pd.Series | None = None
    bus_evidence: pd.Series | None = None
    risk_floor: float = 0.0

    @classmethod
    def trusting(cls, network: Network, rating_mw: pd.DataFrame | None = None) -> Belief:
        """Take `network` as exact. `rating_mw`, times by line ids, overrides static ratings where it has a value."""
        static_mw = network.lines["rating_mw"].to_numpy(float)

        def ratings(times: pd.DatetimeIndex, step_h: float) -> HourlyRatings:
            if rating_mw is None:
                return HourlyRatings(np.broadcast_to(static_mw, (len(times), len(static_mw))))
            hourly = rating_mw.reindex(index=times, columns=network.lines.index).to_numpy(float)
            return HourlyRatings(np.where(np.isnan(hourly), static_mw, hourly))

        return cls(network, ratings)
