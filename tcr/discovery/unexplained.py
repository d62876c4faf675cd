"""What a fit leaves over: a fault of single meters, a misfit of the model, or too little to see."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.discovery import statistics
from tcr.discovery.fit import Fit
from tcr.discovery.history import places
from tcr.discovery.misfit import Pattern, find_pattern, lone_meters, state_features
from tcr.discovery.problem import Problem
from tcr.discovery.results import Misfit

WIDESPREAD_SHARE = 0.2
BAD_INJECTION_SHARE = 0.25
BLUR_SHARE = 0.3


def unexplained(problem: Problem, fit: Fit) -> tuple[Pattern, Bools, Bools]:
    """The misfit, and the meters and injection meters that are themselves to blame for theirs."""
    bad_injections, alive = _bad_injections(problem, fit), statistics.count(fit.residual) > 0
    pattern = pattern_of(problem, fit, bad_injections)
    if (pattern.size[alive] > 0).sum() <= max(WIDESPREAD_SHARE * alive.sum(), 3):
        return pattern, _lone(problem, pattern, alive), bad_injections
    # Where the model is off all over, as it is without losses, no single meter can be shown to be.
    bad_injections = np.zeros_like(bad_injections)
    return pattern_of(problem, fit, bad_injections), np.zeros_like(alive), bad_injections


def _bad_injections(problem: Problem, fit: Fit) -> Bools:
    """Injection meters that the other meters contradict by a large share of what they read."""
    correction = np.nan_to_num(statistics.spread(np.where(problem.doubt == 0, fit.correction, np.nan)))
    size = np.sqrt(statistics.mean(problem.injected**2))
    usual = np.median(correction[size > 0]) if size.any() else 0.0
    return problem.injection_metered & (correction > BAD_INJECTION_SHARE * size) & (correction > 10 * usual)


def implausible_levels(problem: Problem, fit: Fit) -> Floats:
    """What the fit adds on average to each unmetered injection of a feeder, if that is too much to believe, else 0.

    To voltages, a larger load looks like a larger resistance above it, so unmetered buses can hide a fault.
    """
    level, doubt = fit.operating.mean(axis=0) * ~problem.injection_metered, problem.doubt.mean(axis=0)
    return level * ("voltage_pu" in problem.metered and (abs(level) > doubt).any())


def pattern_of(problem: Problem, fit: Fit, bad_injections: Bools) -> Pattern:
    """A repair meets injections without meter noise but with every loss, so only guessed ones are corrected here."""
    known, guessed = np.isfinite(fit.residual), fit.correction * ((problem.doubt > 0) | bad_injections)
    guessed = guessed - implausible_levels(problem, fit)
    # An interval in which many meters are off at once has a bad injection, which would pose as a state of its own.
    outliers = (known & (fit.noise.trust < 0.5)).sum(axis=1)
    rows = known.any(axis=1) & (outliers <= 3 + 4 * np.median(outliers[known.any(axis=1)]))
    residual = fit.residual - fit.model.of_injections(guessed) if guessed.any() else fit.residual
    stated = np.where(fit.noise.injection_sigma.any(), np.nan, problem.sigma)
    return find_pattern(
        residual[rows], state_features(fit.drivers[rows]), stated, np.maximum(0.3 * fit.noise.sigma, problem.resolution)
    )


def _lone(problem: Problem, pattern: Pattern, reading: Bools) -> Bools:
    alive = problem.by_kind(reading)
    sizes = problem.by_kind(np.hypot(pattern.size, pattern.scatter))
    return np.concatenate(
        [
            alive[name] & lone_meters(problem.network, name, positions, np.where(alive[name], sizes[name], np.inf))
            for name, positions in problem.metered.items()
        ]
    )


def misfit_of(problem: Problem, pattern: Pattern, sound: Bools) -> dict[str, Misfit]:
    found, kinds, network = {}, problem.meter_kinds, problem.network
    for name, positions in problem.metered.items():
        mine = kinds == name
        off = mine & sound & ((pattern.size > 0) | (pattern.scatter > 0))
        if off.any():
            known = np.r_[positions[sound[mine]], network.references if name == "voltage_pu" else []]
            unmetered = np.setdiff1d(np.arange(len(places(network, name))), known)
            parts = (pattern.features, pattern.coefficients[:, off], pattern.scatter[off])
            found[name] = Misfit(positions[off[mine]], *parts, unmetered, int(sound[mine].sum()))
    return found


def blur_of(problem: Problem, fit: Fit) -> dict[str, Floats]:
    """In an AC flow a wrong parameter also acts through voltages and losses, which the linear samples leave out.

    So once the model has a clear fault, each place may be off by a share of what its meter's mean can resolve.
    """
    if problem.physics != "ac" or not fit.selection.faults(fit.dispersion):
        return {}
    readings, blur = statistics.count(fit.residual), {}
    errors = problem.by_kind(np.where(readings > 0, fit.noise.sigma / np.sqrt(np.maximum(readings, 1)), np.nan))
    for name, error in errors.items():
        if np.isfinite(error).any():
            usual = np.nanmedian(error)
            blur[name] = np.full(len(places(problem.network, name)), BLUR_SHARE * usual)
            # A bad meter's noise says nothing of its line.
            blur[name][problem.metered[name]] = BLUR_SHARE * np.fmin(error, usual)
    return blur
