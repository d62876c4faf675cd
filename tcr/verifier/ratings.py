"""What each line may carry in each stage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.model.belief import HourlyRatings

if TYPE_CHECKING:
    from tcr.verifier.hourly import HourlyNetworks


class LineRatings:
    """The lines' limits in some hours.

    `ratio` is the limit over the normal rating, before any cap. Where it `is_by_weather`, it follows from the
    conductor's heating, which starts at the loading `before_mw`.
    """

    def __init__(
        self,
        networks: HourlyNetworks,
        hours: slice,
        hourly: HourlyRatings,
        before_mw: Annotated[Floats, "n_hour n_line"] | None = None,
    ) -> None:
        self.hourly = hourly
        rating_mw, task = hourly.rating_mw, networks.task
        emergency = networks.lowest("lines", "emergency_ratio", hours)
        short_term = networks.lowest("lines", "short_term_ratio", hours)
        self.is_by_weather: Annotated[Bools, "n_hour n_line"] = np.zeros(rating_mw.shape, bool)
        if before_mw is not None and hourly.emergency is not None:
            weather_emergency, weather_short_term = hourly.emergency(before_mw)
            self.is_by_weather = ~np.isnan(weather_emergency)
            emergency = np.where(self.is_by_weather, weather_emergency, emergency)
            short_term = np.where(np.isnan(weather_short_term), short_term, weather_short_term)
        self.emergency_mw = np.minimum(rating_mw * emergency, networks.lowest("lines", "emergency_mw", hours))
        short_term_mw = np.minimum(rating_mw * short_term, networks.lowest("lines", "short_term_mw", hours))

        stages: list[tuple[Floats, Floats]] = [(np.ones(rating_mw.shape), rating_mw)]
        if task.has_curative_moves:
            # A line may carry its short-term rating until the moves are made.
            stages.append((short_term, short_term_mw))
        if task.has_outages:
            stages.append((emergency, self.emergency_mw))
        self.ratio: Annotated[Floats, "n_stage n_hour n_line"] = np.array([ratio for ratio, _ in stages])
        self.limit_mw: Annotated[Floats, "n_stage n_hour n_line"] = np.array([limit_mw for _, limit_mw in stages])

        margin_mw = 0.0 if hourly.margin_mw is None else np.nan_to_num(hourly.margin_mw, posinf=0.0)
        self.fixed_margin_mw: Annotated[Floats, "n_stage n_hour n_line"] = margin_mw * self.ratio

    @classmethod
    def static(cls, networks: HourlyNetworks, hours: slice) -> LineRatings:
        """The network's own ratings, whatever the weather."""
        return cls(networks, hours, HourlyRatings(networks.lowest("lines", "rating_mw", hours)))
