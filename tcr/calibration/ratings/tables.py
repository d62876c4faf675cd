"""The lines that follow the weather: their samples, and their rating at each departure in given hours."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.calibration.ratings.tabulation import USUAL_KNOT, interpolated, weather_table
from tcr.discovery.ratings.curve import CEILING, LEAST_MW, ceiling_mw, log_slopes

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure

# Keeps a quotient finite where a line has no rating left, or no uncertainty.
TINY = 1e-30


@dataclass(frozen=True, eq=False)
class WeatherLines:
    """Lines whose rating follows the weather or, if `guarded`, may: those are held to their constant rating as well.

    By line: the curve's `theta`, the numbers of its `Path`, and its `median` place on the table. By line and sample:
    its `places`, the `shifts` of θ (on the middle axis), and whether in that world it `follows` the weather at all.
    `shown_variance` is the variance of the curve's own error, in units of departure, that is already in the places.
    It is calibrated on forecasts up to `lead_h` hours ahead, or for NaN on the weather as the study gives it.
    """

    lead_h: float
    lines: Annotated[Ints, "n_rated"]
    guarded: Annotated[Bools, "n_rated"]
    theta: Annotated[Floats, "n_rated 4"]
    paths: Annotated[Floats, "n_rated 5"]
    median: Annotated[Floats, "n_rated"]
    places: Annotated[Floats, "n_rated n_sample"]
    shifts: Annotated[Floats, "n_rated 4 n_sample"]
    follows: Annotated[Bools, "n_rated n_sample"]
    shown_variance: Annotated[Floats, "n_rated"]

    @cached_property
    def covariance(self) -> Floats:
        """Lines by parameters by parameters, of the shifts that move the free rating."""
        shifts = self.shifts[:, :CEILING]
        return shifts @ shifts.swapaxes(1, 2) / shifts.shape[2]

    @cached_property
    def extremes(self) -> tuple[Floats, Floats, Floats]:
        """Over the samples: each line's lowest place, and its lowest and highest shifts."""
        return self.places.min(axis=1), self.shifts.min(axis=2), self.shifts.max(axis=2)


class RatingTables:
    """The weather lines' tables in some `hours`. In a sample, with the shift δ of θ and the place p,

        true = min(table(p) · exp(novelty · δ · ∂ ln free / ∂θ), ceiling · exp(δ₃), max_mw)

    The places come from held-out readings, so they already hold the curve's usual error. The shifts add the rest,
    which is large in weather unlike the history's:

        novelty² = max(1 − shown variance / this hour's variance, 0)
    """

    def __init__(self, lines: WeatherLines, exposure: Exposure, columns: Ints, hours: Ints) -> None:
        exposure = exposure.take(slice(None), columns)
        self.lines, self.hours = lines, hours
        self.missing = np.isnan(exposure.temp_air_c)
        self.held = lines.guarded | self.missing
        by_knot_mw = weather_table(exposure, lines.theta, lines.paths)
        self._table_mw: Annotated[Floats, "n_time n_line n_knot"] = np.moveaxis(by_knot_mw, 0, -1)
        self._ceiling_mw, self._max_mw = ceiling_mw(exposure, lines.theta), exposure.max_mw
        # A derating's table stands on the capped rating, which at the ceiling answers to no other parameter.
        usual_mw = np.maximum(self._table_mw[..., USUAL_KNOT], LEAST_MW)
        derated_ceiling = (lines.paths[:, -1] > 0) & (usual_mw >= self._ceiling_mw)
        slopes = log_slopes(exposure, lines.theta, usual_mw)
        slopes[derated_ceiling] = 0

        # Hours by lines: the variance of the curve's error in units of departure, and where readings can show it.
        one_knot_lower_mw = np.maximum(self._table_mw[..., USUAL_KNOT - 1], LEAST_MW)
        knot_step = np.log(usual_mw / one_knot_lower_mw)
        log_variance = np.einsum("hli,lij,hlj->hl", slopes, lines.covariance, slopes)
        self.variance = np.maximum(log_variance, TINY) / np.maximum(knot_step**2, TINY)
        self.free = self._table_mw[..., USUAL_KNOT - 1] < self._ceiling_mw
        novelty = np.sqrt(np.maximum(1 - lines.shown_variance / self.variance, 0))
        self._slopes = slopes * novelty[..., None]

    def summary(self) -> tuple[Floats, Floats, Floats]:
        """Hours by lines: the median rating, a bound under every sample, and that bound without the ceiling."""
        lines = self.lines
        lowest_place, low, high = lines.extremes
        places = np.stack([lines.median, lowest_place], axis=-1)
        both_mw = interpolated(self._table_mw, places[None])
        median_mw, lowest_mw = both_mw[..., 0], both_mw[..., 1]
        at_low = self._slopes * low[:, :CEILING]
        at_high = self._slopes * high[:, :CEILING]
        worst_shift = np.minimum(at_low, at_high).sum(axis=-1)
        lowest_mw = lowest_mw * np.exp(worst_shift)
        lowest_ceiling_mw = self._ceiling_mw * np.exp(low[:, CEILING])
        lowest_ceiling_mw = np.minimum(lowest_ceiling_mw, self._max_mw)
        return np.minimum(median_mw, self._ceiling_mw), np.minimum(lowest_mw, lowest_ceiling_mw), lowest_mw

    def samples(self, hours: Ints, columns: Ints, constant_mw: Floats) -> Floats:
        """Pairs by samples of the true rating, given those of the constant one."""
        lines, rows = self.lines, np.searchsorted(self.hours, hours)
        shifts = lines.shifts[columns]
        slopes = self._slopes[rows, columns].astype(np.float32)
        free_mw = interpolated(self._table_mw[rows, columns], lines.places[columns])
        free_mw *= np.exp(np.einsum("pk,pks->ps", slopes, shifts[:, :CEILING]))
        cap_mw = self._ceiling_mw[columns, None] * np.exp(shifts[:, CEILING])
        cap_mw = np.minimum(cap_mw, self._max_mw[columns, None])
        by_weather_mw = np.where(lines.follows[columns], np.minimum(free_mw, cap_mw), np.inf)
        constant_bound_mw = np.where(self.held[rows, columns, None], constant_mw, np.inf)
        return np.fmin(by_weather_mw, constant_bound_mw)
