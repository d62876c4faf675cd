"""Substations are not read at one instant. A reading that is δ of an interval old is z = h_t - δ (h_t - h_t-1).

The meters of a bus share its δ ~ N(0, τ²). It is integrated out like a gain, once the readings ask for it. Otherwise
its error, which rises and falls with the flows, passes for wrong reactances and bad meters.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.discovery import statistics
from tcr.discovery.estimator.fit import Fit, Start
from tcr.discovery.estimator.multipliers import Multipliers
from tcr.discovery.history import HOUR_NS


def with_delays(fit: Fit, multipliers: Multipliers) -> Start | None:
    """A start in which each bus has a delay, if the buses' scores for one are clearly larger than noise."""
    scans, equations = fit.scans, fit.scans.equations
    if scans.rise is not None:
        return None
    rise = _rise(fit)
    bus_of_reading = sp.eye_array(equations.n_bus, format="csr")[equations.reading_buses()]
    scores = (rise * multipliers.real[:, equations.n_line_source :]) @ bus_of_reading
    variance = (scores**2).sum(axis=0)
    is_tested = variance > 0
    if not statistics.exceeds_noise(scores.sum(axis=0)[is_tested] ** 2 / variance[is_tested]):
        return None
    return fit.changed(scans=replace(scans, rise=rise), gains=fit.gains.with_delays())


def delay_warnings(fit: Fit) -> list[str]:
    """Only differences between the delays can be known."""
    delay_min = 60 * fit.scans.step_h * fit.next_gains.error[fit.unknowns.is_delay]
    if not delay_min.any():
        return []
    return [
        f"The substations are read up to {np.ptp(delay_min):.2g} minutes apart, and their readings are corrected for "
        "that. Readings of one instant would sharpen the fit."
    ]


def _rise(fit: Fit) -> Annotated[Floats, "n_scan n_reading"]:
    """By how much each reading's true value rose since the interval before, or 0 if that has no scan.

    It comes from the estimated states. A meter's own steps hold its noise, which would pass for a delay.
    """
    scans, solved = fit.scans, fit.states.solved
    _, pinned, given = scans.targets(np.s_[:])
    true_value = scans.equations.read(fit.past.with_true_meters(), fit.states.state, pinned)
    rise = np.diff(true_value, axis=0, prepend=true_value[:1])

    is_next = np.diff(scans.times.as_unit("ns").asi8) == round(scans.step_h * HOUR_NS)
    is_known = np.r_[False, is_next & solved[1:] & solved[:-1]]
    rise[~is_known] = 0
    is_unread = scans.guessed | ~scans.has_meter | given
    rise[:, scans.equations.inputs][is_unread] = 0
    return rise
