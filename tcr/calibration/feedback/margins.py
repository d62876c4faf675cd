"""Margins that widen while earlier certificates break more often than their risk allows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.calibration.feedback.score import Score
from tcr.model.belief import Belief, HourlyRatings


@dataclass(frozen=True, eq=False)
class Feedback:
    """What the score of earlier certificates asks of a run.

    `held_back` is how far each limit is taken to be tighter than calibrated: MW by line id under "flow", and pu by bus
    id under "voltage". Every sampled error is also multiplied by `widening`. `score` is that of the latest days.
    `hours` and `breaches` are the ledger of such scores, which the next run carries on.
    """

    widening: float = 1.0
    held_back: dict[str, pd.Series] = field(default_factory=dict)
    score: Score | None = None
    hours: pd.DataFrame | None = None
    breaches: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def widens(self) -> bool:
        return self.widening > 1 or bool(self.held_back)

    def added_to(self, belief: Belief) -> Belief:
        """`belief` with wider errors. What is held back is one more error, the same in every sample."""
        if not self.widens or (samples := belief.samples) is None:
            return belief
        network, widening = belief.network, belief.widening * self.widening
        belief = replace(belief, widening=widening)
        # The repair multiplies each error by the widening, these too.
        if "flow" in self.held_back:
            held_mw = self.held_back["flow"].reindex(network.lines.index, fill_value=0.0).to_numpy() / widening
            belief = replace(belief, ratings=partial(_lower_ratings, belief, held_mw, samples.count))
        if "voltage" in self.held_back:
            held_pu = self.held_back["voltage"].reindex(network.buses.index, fill_value=0.0).to_numpy() / widening
            # A bus has two limits, so half of the samples go each way.
            both_ways_pu = np.outer(held_pu, np.resize([1, -1], samples.count)).astype(np.float32)
            misfit = samples.misfit | {"voltage_pu": samples.misfit.get("voltage_pu", 0) + both_ways_pu}
            belief = replace(belief, samples=replace(samples, misfit=misfit))
        return belief


def _lower_ratings(
    belief: Belief, held_mw: Floats, count: int, times: pd.DatetimeIndex, step_h: float
) -> HourlyRatings:
    ratings = belief.ratings(times, step_h)

    def shortfalls(hours: Ints, lines: Ints) -> Floats:
        own_mw = np.zeros((len(lines), count), np.float32)
        if ratings.shortfalls is not None:
            own_mw = ratings.shortfalls(hours, lines)
        return own_mw + held_mw[lines, None].astype(np.float32)

    largest_shortfall_mw = (
        np.zeros(ratings.rating_mw.shape) if ratings.largest_shortfall_mw is None else ratings.largest_shortfall_mw
    )
    return replace(ratings, shortfalls=shortfalls, largest_shortfall_mw=largest_shortfall_mw + held_mw)
