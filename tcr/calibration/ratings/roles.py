"""What each meter's line is taken for, and how high that lets its rating be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.calibration.ratings.departures import Departures
from tcr.calibration.ratings.shapes import LEVEL
from tcr.discovery import statistics
from tcr.discovery.ratings.examine import FEWEST_READINGS, RatingFit
from tcr.discovery.ratings.noise import CREDIBLE_NOISE
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# Less than a day's cycle of weather shows nothing of the other hours. It supports no raise and no model of the noise.
FULL_DAY_H = 24
# A false finding that lowers a limit costs money, and one that raises it overloads a line. So a raise needs this too.
RAISE_P_VALUE = 1e-3
# If this share of the lines with a curve have weather of their own, so have the rest, hidden in their noise.
COMMON_SHARE = 0.25
# The quantiles that stand for the lowest and the highest of a meter's readings, clear of its stray ones.
LOW_QUANTILE, HIGH_QUANTILE = 0.02, 0.9


def varying_meters(fit: RatingFit) -> Bools:
    """The meters whose lines are taken to depart from their curve or level."""
    varying = fit.varies.copy()
    if len(fit.curved):
        coarse = np.median((fit.noise_mw / fit.base_mw)[fit.curved]) > CREDIBLE_NOISE
        varying[fit.curved] |= coarse or fit.varies[fit.curved].mean() >= COMMON_SHARE
    return varying


@dataclass(frozen=True, eq=False)
class Roles:
    """What each meter's line is taken for.

    It was `found` wrong, and `may_rise` above its static rating. It `follows` its curve, and departs from it
    `by_weather` of its own, or else it is `constant`. Its `hours` of readings are too `few`, or it is `stuck_low`.
    """

    hours: Annotated[Floats, "n_meter"]
    found: Annotated[Bools, "n_meter"]
    may_rise: Annotated[Bools, "n_meter"]
    follows: Annotated[Bools, "n_meter"]
    by_weather: Annotated[Bools, "n_meter"]
    constant: Annotated[Bools, "n_meter"]
    few: Annotated[Bools, "n_meter"]
    stuck_low: Annotated[Bools, "n_meter"]

    @classmethod
    def of(cls, fit: RatingFit, departures: dict[int, Departures], found: Ints, min_effect: float) -> Roles:
        hours, meter = statistics.count(fit.value_mw) * fit.step_h, np.arange(len(fit.lines))
        p_value = np.ones(len(meter))
        p_value[hours > 0] = fit.tests["p_value"]
        is_found = np.isin(fit.lines, found)
        on_level = [index for index, one in departures.items() if one.shape == LEVEL]
        by_weather = [index for index, one in departures.items() if not one.shape.path.derating]
        follows = np.isin(meter, fit.curved) & ~np.isin(meter, on_level)
        # A sensor sticks at a value that it has read. One that ends far under those may be telling the truth.
        low_mw = statistics.quantiles(fit.value_mw, LOW_QUANTILE)[0] if len(meter) else fit.base_mw
        return cls(
            hours=hours,
            found=is_found,
            may_rise=is_found & (p_value <= RAISE_P_VALUE) & (hours >= FULL_DAY_H),
            follows=follows,
            by_weather=np.isin(meter, by_weather),
            constant=(hours > 0) & ~follows,
            few=(hours > 0) & (hours < FEWEST_READINGS),
            stuck_low=fit.stuck_at_mw < (1 - min_effect) * np.fmin(low_mw, fit.base_mw),
        )


def highest_ratings(network: Network, fit: RatingFit, roles: Roles, weather: WeatherRatings | None) -> Floats:
    """For every line, the most that its equipment and its readings let any rating be."""
    static_mw = network.lines["rating_mw"].to_numpy(float)
    most_mw = network.lines["terminal_mw"].to_numpy(float).copy()
    if weather is not None:
        # A cap at the static rating is the default, and binds the weather alone.
        lines, cap_mw = network.lines.index.get_indexer(weather.line_ids), weather.lines["max_mw"].to_numpy(float)
        capped = cap_mw != static_mw[lines]
        most_mw[lines[capped]] = np.minimum(most_mw[lines], cap_mw)[capped]

    held_mw = np.where(roles.follows & ~roles.may_rise, static_mw[fit.lines], np.inf)
    held_mw = np.fmin(held_mw, np.where(roles.stuck_low | fit.frozen, fit.stuck_at_mw, np.nan))
    for meter in np.flatnonzero(roles.few):
        held_mw[meter] = min(held_mw[meter], np.nanmin(fit.value_mw[:, meter]))
    # A fall may be a posted limit, which no better weather lifts. Two deviations take the noise off its top.
    for meter in np.flatnonzero(roles.follows & fit.fell):
        top_mw = np.nanquantile(fit.value_mw[fit.since[meter] :, meter], HIGH_QUANTILE) - 2 * fit.noise_mw[meter]
        held_mw[meter] = min(held_mw[meter], max(top_mw, 0))
    most_mw[fit.lines] = np.minimum(most_mw[fit.lines], held_mw)
    return most_mw
