"""Assemble the samples of the lines that follow the weather, and of those that may."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.departures import Departures
from tcr.calibration.ratings.levels import metered_offsets
from tcr.calibration.ratings.shapes import Shape
from tcr.calibration.ratings.tables import RatingTables, WeatherLines
from tcr.calibration.ratings.tabulation import GUSTS, USUAL_KNOT, place_of
from tcr.discovery import statistics
from tcr.discovery.ratings.curve import CEILING

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure


def followers(
    lead_h: float,
    lines: Ints,
    theta: Floats,
    covariance: Floats | None,
    departures: Sequence[Departures | None],
    count: int,
    rng: np.random.Generator,
) -> WeatherLines:
    """Lines on their curves. Those with no `departures` stray from them by no more than their meter's noise."""
    exact = Departures(Shape("fitted", GUSTS), 0.0, np.zeros(count), np.zeros(0, int), np.zeros(0))
    found = [one or exact for one in departures]
    own_thetas = [one.shape.theta(own) for one, own in zip(found, theta, strict=True)]
    theta = np.reshape(own_thetas, (-1, 4))
    shifts = np.zeros((*theta.shape, count))
    if covariance is not None:
        shifts = np.linalg.cholesky(covariance) @ rng.standard_normal(shifts.shape)
        # A stated cap is often exact, as a static rating is.
        error = np.sqrt(covariance[:, CEILING, CEILING])
        ceiling = np.minimum(metered_offsets(theta[:, CEILING], error, count, rng), 0)
        theta[:, CEILING] = np.median(ceiling, axis=1)
        shifts[:, CEILING] = ceiling - theta[:, [CEILING]]
    return WeatherLines(
        lead_h=lead_h,
        lines=lines,
        guarded=np.zeros(len(lines), bool),
        theta=theta,
        paths=np.array([one.shape.path[1:] for one in found], float).reshape(-1, len(GUSTS) - 1),
        median=place_of(np.array([one.median for one in found])),
        places=place_of(np.array([one.samples for one in found])).reshape(-1, count).astype(np.float32),
        shifts=shifts.astype(np.float32),
        follows=np.ones((len(lines), count), bool),
        shown_variance=np.zeros(len(lines)),
    )


def shown_variance(lines: WeatherLines, history: Exposure, value_mw: Floats) -> Floats:
    """By line, how much of its curve's error the held-out readings `value_mw` showed, as in `WeatherLines`.

    Lines share their departures, so none is credited with more than the usual line's. One that has none showed none.
    """
    tables = RatingTables(lines, history, np.arange(len(lines.lines)), np.arange(len(value_mw)))
    telling = tables.free & np.isfinite(value_mw)
    telling_variance = np.where(telling, tables.variance, np.nan)
    shown = np.nan_to_num(statistics.median(telling_variance))
    has_departures = np.ptp(lines.places, axis=1) > 0
    return np.minimum(shown, np.median(shown)) * has_departures


def guarded_like(peers: WeatherLines, lines: Ints, chance: Floats, rng: np.random.Generator) -> WeatherLines:
    """Lines that may follow the weather. In its `chance` of the worlds, each is like a random one of its `peers`.

    With no peers, they meet the station's weather exactly.
    """
    size, count = len(lines), peers.places.shape[1]
    path = np.array(GUSTS[1:], float)
    places = np.full((size, count), USUAL_KNOT, np.float32)
    shifts = np.zeros((size, 4, count), np.float32)
    if len(peers.lines):
        # Places on different paths do not compare, so only the peers on the commonest one count.
        paths, which, members = np.unique(peers.paths, axis=0, return_inverse=True, return_counts=True)
        path = paths[members.argmax()]
        on_that_path = np.flatnonzero(which == members.argmax())
        peer = rng.choice(on_that_path, (size, count))
        places = peers.places[peer, np.arange(count)]
        shifts = peers.theta[peer].transpose(0, 2, 1).astype(np.float32)
    return WeatherLines(
        lead_h=peers.lead_h,
        lines=lines,
        guarded=np.ones(size, bool),
        theta=np.zeros((size, 4)),
        paths=np.tile(path, (size, 1)),
        median=np.full(size, float(USUAL_KNOT)),
        places=places,
        shifts=shifts,
        follows=rng.random((size, count)) < chance[:, None],
        shown_variance=np.zeros(size),
    )


def joined(first: WeatherLines, second: WeatherLines) -> WeatherLines:
    names = [field.name for field in fields(WeatherLines) if field.name != "lead_h"]
    arrays = {name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in names}
    return WeatherLines(first.lead_h, **arrays)
