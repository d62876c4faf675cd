"""Emergency ratings on the calibrated weather curve."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery.ratings.curve import CEILING, LEAST_MW, SCALE, WARMTH, WIND, free_mw
from tcr.model.changes import lowest_within
from tcr.model.network import Network

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure

# The squared rating is nearly straight in the air's temperature, so Newton's method is within 0.01 °C by then.
WARMING_STEPS = 3


def emergency_ratios(
    exposure: Exposure,
    lines: Ints,
    theta: Annotated[Floats, "n_time n_rated 4"],
    rating_mw: Annotated[Floats, "n_time n_rated"],
    lowest_mw: Annotated[Floats, "n_time n_rated"],
    before_mw: Annotated[Floats, "n_time n_line"],
    *,
    warmed: bool = True,
) -> tuple[Floats, Floats]:
    """`HourlyRatings.emergency`: the emergency rating over the continuous one, for after the outage and for at once.

    The repair multiplies every sample of the continuous rating by this ratio, so it must hold in all of them. It
    falls with more wind, which leaves less to gain from the conductor's heat capacity, and with a hotter start. So it
    takes the curve's wind with the start of the worst sample:

        load  = min(before / lowest, 1)
        gain  = transient(from load · free) / free
        ratio = gain · max(lowest / rating, 1), within the line's emergency cap

    The last factor credits a line that even the worst sample leaves above its ceiling.

    The gain is smaller in cold air. A line that is held below its curve would thus lose emergency rating as the air
    cools. So its gain is taken in air just warm enough for the curve to meet the rating that it is held to.

    Args:
        exposure: the weather on the `lines`, which are positions in the network.
        theta, rating_mw: those lines' curves and calibrated ratings.
        lowest_mw: their lowest samples, before any ceiling.
        before_mw: what all lines of the network carry before the outage.
        warmed: false for a calibration of format version 2, which took the gain in the air as it was.
    """
    rating_mw, lowest_mw = np.maximum(rating_mw, LEAST_MW), np.maximum(lowest_mw, LEAST_MW)
    counted_mw = np.maximum(rating_mw, lowest_mw)
    carried_mw = abs(before_mw[:, lines])
    load = np.maximum(np.minimum(carried_mw / lowest_mw, 1), carried_mw / counted_mw)
    if warmed:
        exposure = _warmed_to(counted_mw, exposure, theta)

    continuous_mw = free_mw(exposure, theta)
    scale = np.exp(theta[..., SCALE])
    wind_share = np.exp(theta[..., WIND])
    start_mw = load * continuous_mw
    transient_mw = exposure.emergency_mw(start_mw, scale, wind_share, theta[..., WARMTH], capped=False)
    gain = transient_mw / continuous_mw

    cap_mw = exposure.max_emergency_mw * np.exp(np.minimum(theta[..., CEILING], 0))
    ratio = np.full(before_mw.shape, np.nan)
    most_ratio = np.maximum(cap_mw / rating_mw, 1)
    ratio[:, lines] = np.minimum(gain * counted_mw / rating_mw, most_ratio)
    # One budget of heat covers the whole emergency, so its first minutes get no more.
    return ratio, ratio


def _warmed_to(rating_mw: Floats, exposure: Exposure, theta: Floats) -> Exposure:
    """The exposure in air so much warmer that the curve gives no more than `rating_mw`."""
    air_c = exposure.temp_air_c
    for _ in range(WARMING_STEPS):
        squared = free_mw(exposure, theta) ** 2
        one_degree_colder = replace(exposure, temp_air_c=exposure.temp_air_c - 1)
        loss_per_c = np.maximum(free_mw(one_degree_colder, theta) ** 2 - squared, LEAST_MW)
        warming_c = (squared - rating_mw**2) / loss_per_c
        exposure = replace(exposure, temp_air_c=np.maximum(exposure.temp_air_c + warming_c, air_c))
    return exposure


def stated_ratios(network: Network, lines: Ints, times: pd.DatetimeIndex, step_h: float) -> list[Floats]:
    """Intervals by `lines` of the network's own rate B and rate C, each over rate A."""
    columns = ("emergency_ratio", "short_term_ratio")
    return [lowest_within(network, "lines", column, times, step_h)[:, lines] for column in columns]
