"""How a line's rating moves as its own weather departs from the usual.

One number, the departure u, says how much better (u > 0) or worse (u < 0) the line fares in an hour. A path says what
one unit of it does:

    wind(u)   = exp(θ₁) · max(exp(gust · u) · station's wind + lull · u, 0)
    angle(u)  = station's angle of attack + veer · u, within 0° to 90°
    air(u)    = station's air + θ₂ − warmth · u
    rating(u) = min(IEEE 738 in that weather, ceiling)

IEEE 738 is solved at a few values of u, the knots of a table, and interpolated between them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tcr.arrays import Floats
from tcr.discovery.ratings.curve import SCALE, WARMTH, WIND, ceiling_mw, curve_mw

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure

# Closest where limits usually lie. The rating is zero at the bottom knot, so that any dip has a place on the table.
KNOTS = np.array([-16.0, -11.0, -8.0, -6.0, -4.5, -3.5, -2.75, -2.0, -1.0, 0.0, 1.0, 3.0])
USUAL_KNOT = 9


class Path(NamedTuple):
    """What one unit of departure does. With `derating`, it leaves the weather alone and scales the capped rating."""

    name: str
    gust: float = 0.0
    lull_m_s: float = 0.0
    veer_deg: float = 0.0
    warmth_c: float = 0.0
    derating: bool = False


# Only a path's proportions matter, since the readings say how far along it a line goes. The first suits a span near its
# station. The last of the three suits airports 15 to 30 km apart, where the wind differs by about a fixed speed.
GUSTS = Path("in proportion to the wind", gust=0.25, veer_deg=10.0, warmth_c=1.5)
MIXED = Path("by gusts and lulls", gust=0.2, lull_m_s=0.3, veer_deg=8.0, warmth_c=2.0)
LULLS = Path("by lulls", gust=0.05, lull_m_s=0.8, veer_deg=8.0, warmth_c=1.5)
DERATING = Path("by a share of its rating", derating=True)


def weather_table(exposure: Exposure, theta: Floats, paths: Floats) -> Floats:
    """The rating at each knot before the ceiling: knots by hours by lines.

    `theta` is the curve's, by line or by hour and line. `paths` is by line, with the numbers of a `Path` in its rows.
    """
    gust, lull_m_s, veer_deg, warmth_c, derating = paths.T
    if derating.all():
        return level_table(curve_mw(exposure, theta))
    u = KNOTS[1:, None, None]
    gusty_m_s = exposure.wind_speed_m_s * np.exp(gust * u)
    open_wind_m_s = np.maximum(gusty_m_s + lull_m_s * u, 0.0)
    wind_m_s = np.exp(theta[..., WIND]) * open_wind_m_s
    attack_deg = np.clip(exposure.attack_deg + veer_deg * u, 0.0, 90.0)
    own_weather = replace(exposure, wind_speed_m_s=wind_m_s, attack_deg=attack_deg)
    scale = np.exp(theta[..., SCALE])
    warmer_c = theta[..., WARMTH] - warmth_c * u
    rating_mw = own_weather.rating_mw(scale, 1.0, warmer_c, capped=False)
    table_mw = np.concatenate([np.zeros_like(rating_mw[:1]), rating_mw])
    derated_mw = level_table(np.minimum(table_mw[USUAL_KNOT], ceiling_mw(exposure, theta)))
    return np.where(derating > 0, derated_mw, table_mw)


def level_table(level_mw: Floats) -> Floats:
    """The table of a rating that is `level_mw` as a rule, and falls in proportion to the departure."""
    return np.multiply.outer(level_share(KNOTS), level_mw)


def level_share(departure: Floats) -> Floats:
    """The share of its usual rating that a line keeps on such a table."""
    return 1 - departure / KNOTS[0]


def place_of(departure: Floats) -> Floats:
    """A departure's place on the table: the number of the knot below it, plus its share of the way to the next."""
    return np.interp(departure, KNOTS, np.arange(len(KNOTS)))


def interpolated(table_mw: Floats, place: Floats) -> Floats:
    """The rating at each `place`. The last axis holds knots in `table_mw` and places in `place`."""
    knot = np.minimum(place.astype(np.int8), len(KNOTS) - 2)
    below_mw = np.take_along_axis(table_mw, knot, axis=-1)
    rise_mw = np.take_along_axis(np.diff(table_mw), knot, axis=-1)
    return below_mw + (place - knot) * rise_mw
