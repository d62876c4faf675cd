"""The stored history of forecast errors, and the samples that it gives for an hour ahead."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.forecasts.availability import PastAvailability
from tcr.calibration.forecasts.loads import PastLoads
from tcr.errors import InputError, Problem
from tcr.model.belief import Belief, ErrorSamples, ForecastSamples
from tcr.names import listed_ids

DAY_NS = 86_400 * 10**9


@dataclass(frozen=True, eq=False)
class Likeness:
    """How alike two intervals' forecasts are: the distance between their features, each times its `weight`.

    `weighted` is past intervals by what `features_of` lists, times the weights. The `count` nearest are replayed.
    """

    weighted: Annotated[Floats, "n_past n_feature"]
    weight: Annotated[Floats, "n_feature"]
    count: int

    def nearest(self, features: Floats, samples: int) -> Ints:
        """A past interval for each sample. Where there are fewer intervals than samples, the nearest come again."""
        known = np.where(np.isfinite(features), features, 0.0)
        apart = self.weighted - (known * self.weight).astype(np.float32)
        squared_distance = np.einsum("if,if->i", apart, apart)
        like = np.argsort(squared_distance, kind="stable")[: self.count]
        if len(like) > samples:
            return like[np.arange(samples) * len(like) // samples]
        return like[np.arange(samples) % len(like)]


def features_of(time_ns: Ints, total_load_mw: Floats, available_mw: Floats) -> Floats:
    """Intervals by: the time of day as a point on a circle, the total load, and each unit's forecast."""
    angle = 2 * np.pi * (time_ns % DAY_NS) / DAY_NS
    return np.column_stack([np.cos(angle), np.sin(angle), total_load_mw, available_mw])


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """What past forecasts and readings show. Without any, `hours` is 0 and only the messages say something.

    `hours` is how many past hours have both. `risk_floor` is the least risk that they support, and `samples` how many
    samples to draw where no other error source sets that. `notes[0]` says whether the stated risk covers forecasts.
    """

    loads: PastLoads | None = None
    availability: PastAvailability | None = None
    likeness: Likeness | None = None
    hours: float = 0.0
    risk_floor: float = 0.0
    samples: int = 0
    last_reading: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def added_to(self, belief: Belief) -> Belief:
        """`belief` with these errors among its samples."""
        if self.loads is None or self.availability is None:
            return belief
        samples = belief.samples or ErrorSamples(self.samples)
        buses = _positions(self.loads.ids, belief.network.buses.index)
        units = _positions(self.availability.ids, belief.network.units.index)
        return replace(
            belief,
            samples=samples,
            forecasts=partial(self._sample, buses, units, samples.count),
            risk_floor=max(belief.risk_floor, self.risk_floor),
        )

    def _sample(
        self, buses: Ints, units: Ints, count: int, time: pd.Timestamp, load_mw: Floats, available_mw: Floats
    ) -> ForecastSamples:
        assert self.loads is not None
        assert self.availability is not None
        assert self.likeness is not None
        load_mw, available_mw = load_mw[buses], available_mw[units]
        total_load_mw = abs(load_mw).sum(keepdims=True)
        features = features_of(np.array([time.value]), total_load_mw, available_mw[None])
        intervals = self.likeness.nearest(features, count)
        extra_load_mw = self.loads.replay(intervals, load_mw)
        return ForecastSamples(buses, extra_load_mw, units, self.availability.replay(intervals, available_mw))


def _positions(ids: pd.Index, known: pd.Index) -> Ints:
    positions = known.get_indexer(ids)
    if (positions < 0).any():
        what = f"it has forecast errors of {listed_ids(ids[positions < 0])}, which the study's network lacks"
        raise InputError(Problem("calibration", "", what, "Calibrate this study."))
    return positions
