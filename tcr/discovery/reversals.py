"""Injection meters with their sign reversed. They are turned before any fit: one can make every AC flow diverge."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.discovery import statistics
from tcr.discovery.history import Readings
from tcr.discovery.linear import reconcile
from tcr.discovery.problem import LinePhysics, Problem
from tcr.grid.network import Network
from tcr.settings import Physics

PROBED_INTERVALS = 12
FEWEST_READINGS = 8
# What losses and wrong parameters may add to a residual, as a share of how much the reading varies and of its size.
ROUGHNESS = 0.02


def fits_reversed(value: Floats, expected: Floats) -> Bools:
    """Columns that agree far better with their sign turned."""
    enough = statistics.count(value - expected) >= FEWEST_READINGS
    return enough & (statistics.median(abs(value + expected)) < 0.35 * statistics.median(abs(value - expected)))


def posed(kind: LinePhysics, network: Network, readings: dict[str, Readings], physics: Physics) -> Problem:
    """The problem of these readings, with the injections turned that the flows around them contradict."""
    problem = Problem.of(kind, network, readings, physics)
    turned = _against_the_flows(problem) if "flow_mw" in problem.metered else problem.turned
    return Problem.of(kind, network, readings, physics, turned) if turned.any() else problem


def _against_the_flows(problem: Problem) -> Bools:
    """Power is conserved at a bus whatever the lines' parameters, so a few intervals of the linear model suffice."""
    complete = np.isfinite(problem.value).sum(axis=1)
    rows = np.flatnonzero(complete >= np.median(complete))
    few = replace(problem.take(rows[:: max(len(rows) // PROBED_INTERVALS, 1)]), physics="linear")
    model, read = few.kind.linearise(few.network, few.metered), few.injected
    residual = np.where(few.meter_kinds == "flow_mw", few.value - few.predict(few.network)[0], np.nan)
    size = np.nan_to_num(statistics.spread(few.value))
    weight = np.isfinite(residual) / np.maximum(ROUGHNESS * (size + size.mean()), few.resolution) ** 2
    correction = reconcile(model, weight, few.doubt**2 + (2 * read) ** 2, np.nan_to_num(residual)[None])[1][0]
    suspects = np.flatnonzero(few.injection_metered & fits_reversed(read, read + correction))

    # A reversed flow meter on a spur looks the same from its end, but turning the injection then spoils other flows.
    turned = np.zeros(read.shape[1], bool)
    for column in suspects[np.argsort(-abs(read[:, suspects]).sum(axis=0), kind="stable")]:
        trial = residual + model.of_injections(2 * read * (np.arange(len(turned)) == column))
        before, after = (statistics.median(abs(part)) for part in (residual, trial))
        if np.nansum(before - after) > 0.5 * np.nansum(statistics.median(abs(trial - residual))):
            turned[column], residual = True, trial
    return turned
