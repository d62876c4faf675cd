"""What sets the limits of some hours: the network's own columns as they then are, and the lines' ratings."""

from __future__ import annotations

from typing import Annotated, Literal, TypeAlias

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.belief import HourlyRatings
from tcr.model.changes import highest_within, lowest_within
from tcr.model.network import Network

# Which rating holds. "normal" is for the intact grid, and "emergency" for after an outage. Where units may then make
# curative moves, "short_term" holds until they have, and "emergency" from then on.
Stage = Literal["normal", "short_term", "emergency"]
ByLine: TypeAlias = Annotated[Floats, "n_hour n_line"]

# An emergency rating starts from a loading this share of the rating above the line's own, so that the next small move
# does not overtake it. Once the two chase each other, the wider share ends it.
LOADING_ALLOWANCE, WIDE_LOADING_ALLOWANCE = 1e-3, 2e-2


class Conditions:
    """The intervals of `step_h` hours that begin at `times`.

    Attributes:
        before_mw: where the weather sets the ratings after an outage, the loading that they start from; else None.
        follows_loading: which of those ratings the weather sets.
    """

    def __init__(self, network: Network, times: pd.DatetimeIndex, step_h: float, ratings: HourlyRatings) -> None:
        self.network, self.times, self.step_h, self.ratings = network, times, step_h, ratings
        self.before_mw: ByLine | None = None
        self.follows_loading: Annotated[Bools, "n_hour n_line"] = np.zeros(ratings.rating_mw.shape, bool)
        self._weather_ratio: dict[Stage, ByLine] = {}

    @classmethod
    def nominal(cls, network: Network, times: pd.DatetimeIndex, step_h: float) -> Conditions:
        """With the network's own ratings."""
        rating_mw = lowest_within(network, "lines", "rating_mw", times, step_h).astype(float, copy=False)
        return cls(network, times, step_h, HourlyRatings(rating_mw))

    def lowest(self, table: str, column: str) -> Annotated[Floats, "n_hour n_element"]:
        """A column of the network at its lowest within each interval."""
        return lowest_within(self.network, table, column, self.times, self.step_h)

    def highest(self, table: str, column: str) -> Annotated[Floats, "n_hour n_element"]:
        return highest_within(self.network, table, column, self.times, self.step_h)

    def line_ratio(self, stage: Stage) -> ByLine:
        """What each line's limit in a stage is of its normal rating."""
        if stage == "normal":
            return np.broadcast_to(1.0, self.ratings.rating_mw.shape)
        own_ratio = self.lowest("lines", f"{stage}_ratio")
        if stage not in self._weather_ratio:
            return own_ratio
        by_weather = self._weather_ratio[stage]
        return np.where(np.isnan(by_weather), own_ratio, by_weather)

    def line_limit_mw(self, stage: Stage) -> ByLine:
        """After an outage, it is min(rating · ratio, the line's cap in MW)."""
        if stage == "normal":
            return self.ratings.rating_mw
        return np.minimum(self.ratings.rating_mw * self.line_ratio(stage), self.lowest("lines", f"{stage}_mw"))

    def start_from(self, before_mw: ByLine) -> None:
        """Rate the lines after an outage by the weather, for this loading before it."""
        assert self.ratings.emergency is not None
        emergency, short_term = self.ratings.emergency(before_mw)
        self.before_mw = before_mw
        self.follows_loading = ~np.isnan(emergency)
        self._weather_ratio = {"emergency": emergency, "short_term": short_term}

    def follow(self, hours: Ints, loading_mw: ByLine, *, only_down: bool) -> Bools:
        """Rate those lines again whose loading has left the one that they started from. Returns which hours had any."""
        assert self.before_mw is not None
        before_mw, follows = self.before_mw, self.follows_loading[hours]
        rating_mw = np.where(follows, self.ratings.rating_mw[hours], 0.0)
        allowance_mw = rating_mw * (WIDE_LOADING_ALLOWANCE if only_down else LOADING_ALLOWANCE)
        spare_mw = before_mw[hours] - loading_mw
        is_overtaken = spare_mw < 0
        is_too_cautious = (spare_mw > 2 * allowance_mw) & (not only_down)
        is_stale = follows & (is_overtaken | is_too_cautious)
        if is_stale.any():
            before_mw[hours] = np.where(is_stale, loading_mw + allowance_mw, before_mw[hours])
            self.start_from(before_mw)
        return np.any(is_stale, axis=1)
