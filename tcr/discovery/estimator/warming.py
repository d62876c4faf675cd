"""The first steps of a fit are long and need little precision, so a large history takes them on a part of its scans."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcr.discovery.estimator.fit import HOURS_TO_JUDGE, Fit, Start, fit_parameters
from tcr.discovery.estimator.states import power_flows

# With more readings than this, the part is every fifth scan. Five shares no factor with a day's hours.
MANY_READINGS, STRIDE = 500_000, 5
# A wrong topology shows after this many steps of a fit, and keeps it from settling.
ROUGH_STEPS = 3


def rough_fit(start: Start) -> Fit:
    """From the nominal model, as far as it takes to judge a topology by."""
    nearer = warmed(start)
    return fit_parameters(nearer, ROUGH_STEPS if nearer is start else 1)


def warmed(start: Start) -> Start:
    """A start near the estimate, given one at the nominal model."""
    if start.scans.value.size < MANY_READINGS or len(start.scans) < STRIDE * HOURS_TO_JUDGE:
        return start
    some = np.s_[::STRIDE]
    part = start.changed(scans=start.scans.take(some), states=start.states.take(some), noise=start.noise.take(some))
    # Until the large faults are in, every meter near one seems to have a gain, and each would cost a row of J.
    nearer = fit_parameters(part.changed(gains=replace(part.gains, most_fitted=0)), 1).next_start()
    there = fit_parameters(nearer.changed(gains=start.gains), ROUGH_STEPS - 1).next_start()
    noise = replace(there.noise, robustness=start.noise.unweighted().robustness)
    near = start.changed(departure=there.departure, gains=there.gains, noise=noise)
    return near if noise.inputs_are_exact(start.scans) else _with_outliers_set_aside(near)


def _with_outliers_set_aside(start: Start) -> Start:
    """With uncertain inputs the weights are a step behind. Power flows show the outliers for a fraction of a step."""
    flows = power_flows(start.scans, start.past, start.states)
    states = start.states.with_solved(flows)
    robustness = start.noise.learned_from_power_flows(start.scans, states.residual).robustness
    return start.changed(states=states, noise=replace(start.noise, robustness=robustness))
