"""The ratings that do not follow the weather, and their samples."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings import levels
from tcr.calibration.ratings.departures import Departures
from tcr.calibration.ratings.roles import Roles
from tcr.calibration.ratings.tabulation import level_share
from tcr.calibration.shrinkage import sure_trust
from tcr.discovery.ratings.examine import RatingFit
from tcr.model.network import Network


def constant_ratings(network: Network, fit: RatingFit, roles: Roles) -> tuple[Floats, Floats]:
    """Every line's constant rating, static + trust · (level − static), and each meter's trust."""
    constant_mw = network.lines["rating_mw"].to_numpy(float).copy()
    static_mw = constant_mw[fit.lines]
    difference_mw = fit.level_mw - fit.base_mw
    moved = roles.constant & roles.found & ((fit.level_mw < static_mw) | roles.may_rise)
    rated_trust = sure_trust(difference_mw, fit.level_error_mw)
    trust = moved * np.where(np.isfinite(static_mw), rated_trust, 1.0)
    constant_mw[fit.lines[moved]] = (fit.base_mw + trust * difference_mw)[moved]
    return constant_mw, trust


def constant_shortfalls(
    network: Network,
    fit: RatingFit,
    roles: Roles,
    departures: dict[int, Departures],
    constant_mw: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """The lines whose constant rating is uncertain, and their samples of calibrated less true MW."""
    metered = np.flatnonzero(roles.constant & np.isfinite(constant_mw[fit.lines]))
    lines, base_mw = fit.lines[metered], fit.base_mw[metered]
    offset, error = fit.level_mw[metered] / base_mw - 1, fit.level_error_mw[metered] / base_mw
    offsets = levels.metered_offsets(offset, error, count, rng)
    unrated = np.isinf(network.lines["rating_mw"].to_numpy(float)[lines])
    for row, meter in enumerate(metered.tolist()):
        if meter in departures:
            share_kept = level_share(departures[meter].samples)
            offsets[row] = (1 + offset[row]) * share_kept - 1
        elif unrated[row]:  # it has no static rating to lean on
            offsets[row] = rng.normal(offset[row], error[row], count)
    moved_mw = (constant_mw[lines] - base_mw).astype(np.float32)
    true_change_mw = base_mw[:, None].astype(np.float32) * np.maximum(offsets, -1)
    shortfall_mw = moved_mw[:, None] - true_change_mw

    limited = np.flatnonzero(np.isfinite(constant_mw))
    unmetered = np.setdiff1d(limited, fit.lines[roles.hours > 0])
    borrowed = levels.unmetered_offsets(offset[~unrated], error[~unrated], len(unmetered), count, rng)
    if borrowed is not None:
        unmetered_mw = -constant_mw[unmetered, None].astype(np.float32) * borrowed
        lines, shortfall_mw = np.r_[lines, unmetered], np.concatenate([shortfall_mw, unmetered_mw])
    kept = shortfall_mw.any(axis=1)
    return lines[kept], shortfall_mw[kept]
