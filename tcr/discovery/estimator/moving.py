"""Parameters that are not the same throughout the history.

A tap changer, a switched shunt or a phase shifter may have moved from scan to scan, and any parameter may have stepped
once. Either becomes a device, whose position is estimated anew in each scan: in all, or in those before the step. So no
reading is ever thrown away.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.equations import Device
from tcr.discovery.estimator.fit import Fit, Start
from tcr.discovery.estimator.information import Information
from tcr.discovery.estimator.multipliers import FURTHEST_Z, Multipliers, excess
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.unknowns import Unknowns

# Each side of a step lasts at least this many hours, or it cannot be told from a burst of bad readings.
SHORTEST_HOURS = 6
# Noise reaches six standard errors in one of 500 million tries: enough for every hour and line of a large grid.
STEP_Z = 6.0
# A smaller step in β is not worth what the earlier readings say of that parameter.
SMALLEST_STEP = 0.1
# A normalised multiplier's square is known to about this factor.
METER_FACTOR = 1.3
# What is wrong more seldom than this, such as the shift of an overhead line, is not searched for a step.
LEAST_STEPPING_SHARE = 0.01
# More steps than this in one history stand for something else.
MOST_STEPS = 3
# See `_hiding_a_reactance`.
HIDDEN_RATIO = 0.55
# So many devices are weighed against each other at a time.
MOST_SUSPECTS = 200


def with_moving_devices(fit: Fit, multipliers: Multipliers) -> Start | None:
    """A start with the devices set free that the readings show to move, if there are any."""
    scans, unknowns = fit.scans, _movable(fit)
    if not len(unknowns):
        return None
    noise = fit.noise.white(scans, fit.left).unweighted()
    tested = replace(fit, scans=scans.each_by_itself())
    if _has_grown(fit, noise) or scans.hold_variance.any():
        multipliers = Multipliers.of(tested, noise)
    found = np.union1d(_scattering(tested, unknowns, noise, multipliers), _hiding_a_reactance(fit, unknowns))
    if not len(found):
        return None
    devices = [_device(unknowns, entry) for entry in found]
    start = fit.with_devices(devices, np.ones((len(scans), len(found)), bool))
    # An input that only a free device could contradict would keep the noise that it has taken on for it.
    inputs = np.s_[scans.equations.n_meter : scans.equations.n_reading]
    start.noise.sigma[inputs] = noise.sigma[inputs]
    if fit.is_bent:
        # A switching that was found on such a fit may have stood in for these devices. A real one is found again.
        return start.afresh(replace(start.scans, past=scans.logged))

    departure = fit.departure.copy()
    for entry, device in enumerate(devices, scans.equations.n_state):
        is_own = fit.unknowns.of_devices([device])
        start.states.state[:, entry], departure[is_own] = departure[is_own].sum(), 0
    return start.changed(departure=departure)


def _has_grown(fit: Fit, own: Noise) -> bool:
    """Whether the fit gives any reading more than its `own` noise, by four standard errors of 1 / √n."""
    count = np.maximum(statistics.count(fit.scans.fresh(fit.left)), 1)
    return bool((own.sigma < fit.noise.sigma * (1 - 4 / np.sqrt(count))).any())


def _scattering(fit: Fit, unknowns: Unknowns, noise: Noise, multipliers: Multipliers) -> Ints:
    """The entries whose multipliers scatter by more than the meters' own `noise` explains."""
    scans = fit.scans
    terms = unknowns.terms(scans, fit.past, fit.states.state, noise.sigma > 0)
    z = multipliers.of_entries(terms)[0]
    # Substations are not read at one instant, so a logged move may reach some readings and not others.
    is_steady = ~_logged_moves(fit, unknowns)
    too_large = excess((z - np.median(z, axis=0)) * is_steady, scans.n_hour)
    suspects = np.argsort(-too_large, kind="stable")[:MOST_SUSPECTS]
    suspects = suspects[too_large[suspects] > 0]
    if not len(suspects):
        return suspects

    terms = terms.of_entries(suspects)
    information = Information(scans, fit.past, noise, fit.states, terms).rows(np.arange(len(suspects)))
    size = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    z = terms.scores(multipliers.real) / (size / np.sqrt(len(scans)))
    z = (z - np.median(z, axis=0)) * is_steady[:, suspects]
    return suspects[_needed(z, information / np.outer(size, size), scans.n_hour)]


def _hiding_a_reactance(fit: Fit, unknowns: Unknowns) -> Ints:
    """The taps of the transformers that seem to have lost half their reactance. Holding a voltage looks like that."""
    is_low = (fit.unknowns.ratio(fit.estimate) < HIDDEN_RATIO) & fit.unknowns.is_common
    is_tap = np.array([parameter.column == "tap" for parameter in unknowns.parameters])[unknowns.kind]
    return np.flatnonzero(is_tap & np.isin(unknowns.element, fit.unknowns.element[is_low]))


def with_step(fit: Fit, multipliers: Multipliers) -> Start | None:
    """A start in which a parameter that stepped is free before its step: a two-sample test at every hour."""
    scans, unknowns, n_hour = fit.scans, fit.unknowns, fit.scans.n_hour
    n_step = len(scans.equations.devices) - len(scans.devices_free_at_the_end)
    if n_hour < 3 * SHORTEST_HOURS or n_step >= MOST_STEPS:
        return None
    may_step = unknowns.is_parameter & ~(unknowns.fault_share < LEAST_STEPPING_SHARE)
    entries = np.flatnonzero(may_step & ~unknowns.of_devices(scans.equations.devices))
    z, resolution = multipliers.of_entries(fit.terms.of_entries(entries))
    first_scans = np.searchsorted(scans.hour, np.arange(n_hour))
    hourly = z if n_hour == len(scans) else np.add.reduceat(z, first_scans) / np.bincount(scans.hour)[:, None]
    centred = np.clip(hourly, -FURTHEST_Z, FURTHEST_Z)
    centred -= centred.mean(axis=0)

    hours_before = np.arange(SHORTEST_HOURS, n_hour - SHORTEST_HOURS + 1)
    explained = np.cumsum(centred, axis=0)[hours_before - 1] ** 2
    explained *= (n_hour / (hours_before * (n_hour - hours_before)))[:, None]
    most = explained.max(axis=0)
    # The t statistic, before serial correlation is allowed for.
    variance = np.maximum(np.einsum("tp,tp->p", centred, centred) - most, 1e-300) / (n_hour - 2)
    suspects = np.flatnonzero(most > STEP_Z**2 * variance)

    steps = []
    for column in suspects[np.argsort(-most[suspects], kind="stable")[:MOST_SUSPECTS]]:
        hour = hours_before[explained[:, column].argmax()]
        rest = np.concatenate([side - side.mean() for side in np.split(centred[:, column], [hour])])
        inflation = statistics.serial_inflation(rest[:, None])[0] * _unevenness(fit, entries[column], first_scans[hour])
        is_clear = most[column] > STEP_Z**2 * variance[column] * inflation
        step_z = abs(hourly[hour:, column].mean() - hourly[:hour, column].mean())
        if is_clear and step_z * resolution[column] > SMALLEST_STEP:
            steps.append((step_z**2 * hour * (n_hour - hour), column, first_scans[hour]))
    if not steps:
        return None
    _, column, first = max(steps)
    is_before = np.arange(len(scans)) < first
    # One meter that broke is the better explanation if its own multiplier rose or fell by more.
    of_readings = multipliers.of_sources(np.s_[scans.equations.n_line_source :])[0]
    squares = np.column_stack([z[:, column], of_readings]) ** 2
    change = abs(squares[is_before].mean(axis=0) - squares[~is_before].mean(axis=0))
    if change[1:].max() > METER_FACTOR * change[0] and change[1:].max() > FURTHEST_Z:
        return None
    return fit.with_devices([_device(unknowns, entries[column])], is_before[:, None])


def _unevenness(fit: Fit, entry: int, first_after: int) -> float:
    """A score is noisier while its line is heavily loaded. This is by how much on the side of a step where it is."""
    squares = (fit.terms.size[:, fit.terms.entry == entry] ** 2).sum(axis=1)
    return max(side.mean() for side in np.split(squares, [first_after])) / squares.mean()


def _movable(fit: Fit) -> Unknowns:
    """The positions that a device may change, and that are not yet free."""
    scans = fit.scans
    parameters = tuple(each for each in fit.unknowns.parameters if each.may_move is not None)
    masks = [each.may_move(scans.network) | scans.listed_shifters(each) for each in parameters if each.may_move]
    for parameter, element, _ in scans.equations.devices:
        if parameter in parameters:
            masks[parameters.index(parameter)][element] = False
    return Unknowns.among(scans.equations, parameters, masks, np.zeros(0, int))


def _logged_moves(fit: Fit, unknowns: Unknowns) -> Annotated[Bools, "n_scan n_entry"]:
    has_moved = np.zeros((len(fit.scans), len(unknowns)), bool)
    for kind, parameter in enumerate(unknowns.parameters):
        logged, is_own = fit.scans.logged.columns[parameter.column], unknowns.kind == kind
        has_moved[:, is_own] = np.diff(logged, axis=0, prepend=logged[:1])[:, unknowns.element[is_own]] != 0
    return has_moved


def _device(unknowns: Unknowns, entry: int) -> Device:
    return Device(unknowns.parameters[unknowns.kind[entry]], int(unknowns.element[entry]), float(unknowns.scale[entry]))


def _needed(z: Annotated[Floats, "n_scan n_suspect"], correlation: Floats, n_hour: int) -> Ints:
    """The suspects that it takes to explain all their multipliers: added one by one, and then dropped if needless."""

    def given(others: list[int]) -> Floats:
        coupling = np.linalg.solve(correlation[np.ix_(others, others)], correlation[others])
        variance = 1 - np.einsum("ap,ap->p", coupling, correlation[others])
        # What is left of one that looks like the others is the error of a shared Jacobian.
        return (z - z[:, others] @ coupling) / np.sqrt(np.where(variance > 0.02, variance, np.inf))

    chosen: list[int] = []
    while (is_open := excess(left := given(chosen), n_hour) > 0).any():
        chosen.append(int((is_open * (left**2).sum(axis=0)).argmax()))
    for suspect in chosen.copy():
        others = [other for other in chosen if other != suspect]
        if (excess(given(others), n_hour) <= 0).all():
            chosen = others
    return np.array(chosen, int)
