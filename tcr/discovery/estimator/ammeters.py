"""An ammeter shows no sign, so on an idle line its noise can only add to its reading. That would pass for a gain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcr.discovery.estimator.fit import Start
from tcr.discovery.estimator.multipliers import FURTHEST_Z
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.statistics import OUTLIER_Z

# No ammeter's noise is over this share of its line's rating. So no reading above a sixth of a rating is left out.
NOISIEST_SHARE = 0.02


def without_idle_currents(start: Start) -> Start:
    """A nominal start with a gap wherever a closed line's current is within its ammeter's noise.

    The model says where that is, since a choice by the readings would keep the highest. Only one that plainly
    contradicts the model is kept.
    """
    scans, meters, network = start.scans, start.scans.equations.meters, start.scans.network
    ammeters = meters.of_kind("current_a")
    if not len(ammeters):
        return start
    lines = meters.element[ammeters]
    rating_pu = network.lines["rating_mw"].to_numpy(float)[lines] / network.base_mva
    sigma_pu = np.fmin(start.noise.sigma[ammeters], NOISIEST_SHARE * rating_pu)
    read_pu = scans.value[:, ammeters]
    modelled_pu = read_pu - start.states.residual[:, ammeters]

    is_idle = np.zeros(scans.value.shape, bool)
    is_low = (modelled_pu < OUTLIER_Z * sigma_pu) & (read_pu < FURTHEST_Z * sigma_pu)
    is_idle[:, ammeters] = is_low & scans.past.closed[:, lines]
    scans = replace(scans, value=np.where(is_idle, np.nan, scans.value))
    states = replace(start.states, residual=np.where(is_idle, np.nan, start.states.residual))
    return start.changed(scans=scans, states=states, noise=Noise.first(scans, states.residual))
