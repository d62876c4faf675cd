"""Telling a state estimator's solved flows from readings. They agree with its model by construction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcr.discovery import statistics
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.scans import History, Scans, scans_of
from tcr.discovery.estimator.signs import FEWEST_READINGS
from tcr.discovery.estimator.states import power_flows
from tcr.model.network import Network

# No set of meters is this close to a nominal model, as a share of its readings: gain errors alone are larger.
NOMINAL_SHARE = 1e-3
# Nor this close once their gains are fitted, unless that is all their resolution.
FITTED_SHARE = 1e-4
# Noise-free readings of a grid with a wrong parameter match on most lines too, but miss some by more than this.
FAULT_SHARE = 0.01
JUDGED_SCANS = FEWEST_READINGS + 4  # a few to spare for gaps
SOLVED_FLOWS = (
    "The flows agree with the nominal model more closely than any meter could, as a state estimator's solved flows do. "
    "They are no evidence for that model, and are not used. Supply the raw readings."
)


def are_solved_flows(network: Network, history: History, scans: Scans, fit: Fit) -> bool:
    """A state estimator solves an AC flow, so a linear study's readings are held against that too if they have Mvar."""
    if _leave_only_rounding(fit) or _match_nominal(scans):
        return True
    may_be_ac = history.physics == "linear" and "injection_mvar" in history.readings
    return may_be_ac and _match_nominal(scans_of(network, replace(history, physics="ac"), "ac"))


def _match_nominal(scans: Scans | None) -> bool:
    """Whether the last scans' flows follow the nominal model more closely than meters could, or than their `sigma`."""
    if scans is None:
        return False
    scans = scans.take(slice(-JUDGED_SCANS, None))
    flows = scans.equations.meters.of_kind("flow_mw")
    residual = power_flows(scans, scans.past).residual[:, flows]
    has_moved = statistics.successive_noise(scans.value[:, flows]) > 0
    is_judged = has_moved & (statistics.count(residual) >= FEWEST_READINGS)
    if not is_judged.any():
        return False
    miss, size = statistics.spread(residual[:, is_judged]), scans.size[flows[is_judged]]
    # Rounding weighs as much on an idle line as on a usual one.
    share = miss / np.maximum(size, np.median(size))
    is_stated_noise = miss > scans.stated_sigma[flows[is_judged]] / 2
    return bool(np.median(share) < NOMINAL_SHARE and share.max() < FAULT_SHARE and is_stated_noise.mean() < 0.5)


def _leave_only_rounding(fit: Fit) -> bool:
    scans = fit.scans
    flows = scans.equations.meters.of_kind("flow_mw")
    if len(fit.selection.active) or len(scans) < FEWEST_READINGS or not len(flows):
        return False
    value, size = scans.value[:, flows], scans.size[flows]
    steps = np.diff(np.sort(value, axis=0), axis=0)
    resolution = np.where(steps > 0, steps, np.inf).min(axis=0)
    rounding = np.clip(resolution / 2, FITTED_SHARE * size, NOMINAL_SHARE * size)
    is_exact = statistics.spread(fit.left[:, flows]) < rounding
    has_moved = statistics.successive_noise(value) > 0
    return bool((is_exact & has_moved).mean() > 0.5)
