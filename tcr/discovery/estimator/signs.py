"""Meters that are wired the wrong way round.

A fit finds such a meter as a gain of -1. But it fits only so many faults, and it cannot start from an injection whose
sign makes the power flow diverge. So the plain cases are put right first.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.linearisation import Linearisation, Weights
from tcr.discovery.estimator.noise import RESOLUTION_PU
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States

# Fewer readings than this all fall on the wrong side of zero too often by chance: one time in 2⁸.
FEWEST_READINGS = 8
# A reading fits reversed if that leaves about a third of its residual or less.
REVERSED_SHARE = 0.35
# An injection is reversed only on six standard errors.
CLEAR_CHI_SQUARE = 36.0
# So many injections are weighed at a time, and at most so many are reversed at once.
MOST_SUSPECTS = 32
# So many readings are enough to see an injection's swings, and cost little on a large grid.
PROBED_READINGS = 1_000_000


def fits_reversed(value: Floats, residual: Floats) -> Annotated[Bools, "n_column"]:
    """The columns that agree far better with what is expected of them, `value - residual`, in the other sign."""
    fits = np.nansum(value * (value - residual), axis=0) < 0
    value, residual = value[:, fits], residual[:, fits]
    is_better = statistics.median(abs(2 * value - residual)) < REVERSED_SHARE * statistics.median(abs(residual))
    fits[fits] = is_better & (statistics.count(residual) >= FEWEST_READINGS)
    return fits


def with_flow_meters_righted(scans: Scans, states: States) -> tuple[Scans, States]:
    """The scans and their residuals, with the sign changed of each meter that fits reversed.

    A tap that is off by a few per cent reverses the Mvar near it. So Mvar count here only if most are reversed.
    """
    equations = scans.equations
    is_reversed = fits_reversed(scans.value[:, equations.metered], states.residual[:, equations.metered])
    for kind in ("flow_mvar", "injection_mvar"):
        own = equations.meters.of_kind(kind)
        is_reversed[own] &= is_reversed[own].sum() > len(own) / 2
    wrong = np.flatnonzero(is_reversed)
    if not len(wrong):
        return scans, states
    residual = states.residual.copy()
    residual[:, wrong] -= 2 * scans.value[:, wrong]
    return scans.with_signs_reversed(wrong), replace(states, residual=residual)


def reversed_injections(scans: Scans, past: PastNetwork, states: States) -> Ints:
    """The readings of the injections that the meters contradict.

    Wrong parameters and losses move a residual with the level of the load, whereas a reversed injection moves it with
    that injection's own swings about that level, by twice their effect.
    """
    equations, rows = scans.equations, probed(scans)
    rows = rows[states.solved[rows]]
    if len(rows) < 2 * FEWEST_READINGS:
        return np.zeros(0, int)
    scans, past, states = scans.take(rows), past.take(rows), states.take(rows)
    flows = equations.meters.of_kind("flow_mw")
    if len(flows) > 2 and fits_reversed(scans.value[:, flows], states.residual[:, flows]).mean() > 0.5:
        return equations.n_meter + np.flatnonzero(scans.has_meter[equations.angles])

    first = np.zeros(1, int)
    pinned = scans.targets(first).pinned
    injections = scans.value[:, equations.inputs] * (scans.has_meter & ~pinned[0])
    level = _load_level(injections)
    swings = _about(level, injections) * ~scans.guessed
    residual = _about(level, states.residual[:, equations.metered])
    jacobian = equations.jacobian(past.take(first), states.state.mean(axis=0)[None], pinned)
    linear = Linearisation(equations, jacobian, Weights(np.ones((1, 1, equations.n_meter)), np.zeros(pinned.shape)))

    found: list[int] = []
    while len(found) < MOST_SUSPECTS and (clearest := _clearest(linear, residual, swings)) is not None:
        entry, response = clearest
        residual += 2 * np.outer(swings[:, entry], response)
        swings[:, entry] = 0
        found.append(equations.n_meter + entry)
    return np.array(found, int)


def probed(scans: Scans) -> Ints:
    """Scans of the commonest topology, as many as it takes to see an injection's swings."""
    topology = scans.past.topology
    rows = np.flatnonzero(topology == np.bincount(topology).argmax())
    return rows[: max(PROBED_READINGS // scans.equations.n_reading, 4 * FEWEST_READINGS)]


def _clearest(linear: Linearisation, residual: Floats, swings: Floats) -> tuple[int, Floats] | None:
    """The input that is most plainly reversed, and how the meters respond to one pu more of it."""
    equations = linear.equations
    sigma = np.fmax(statistics.spread(residual), RESOLUTION_PU)
    weighted = residual * statistics.robust_weights(residual / sigma) / sigma**2
    multipliers = linear.project(np.pad(weighted, ((0, 0), (0, equations.n_state)))[None])[1][0]
    scores = -multipliers[:, equations.inputs] * swings
    z = scores.sum(axis=0) / np.sqrt(np.maximum((scores**2).sum(axis=0), 1e-300))

    suspects = np.argsort(z, kind="stable")[:MOST_SUSPECTS]
    one_more = 1.0 * (np.arange(equations.n_reading) == equations.n_meter + suspects[:, None])
    responses = -linear.step(one_more[None])[1][0, :, equations.metered]
    information = ((responses / sigma) ** 2).sum(axis=1) * (swings[:, suspects] ** 2).sum(axis=0)
    score = scores[:, suspects].sum(axis=0)

    # The least-squares multiple of a swing that the meters show is -2 if its sign is wrong.
    shows_minus_two = abs(score + 2 * information) < 2 * REVERSED_SHARE * information
    is_clear = shows_minus_two & (z[suspects] ** 2 > CLEAR_CHI_SQUARE)
    fall = -4 * (score + information) * is_clear
    best = fall.argmax()
    return (int(suspects[best]), responses[best]) if fall[best] >= CLEAR_CHI_SQUARE else None


def _load_level(injections: Floats) -> Annotated[Floats, "n_scan 3"]:
    """Orthonormal columns for a constant, the level that most injections follow, and its square."""
    size = abs(injections)
    size = size[:, size.std(axis=0) > 0]
    level = np.median(size / size.mean(axis=0), axis=1) if size.size else np.ones(len(size))
    return np.linalg.qr(np.vander(level, 3))[0]


def _about(level: Floats, values: Floats) -> Floats:
    """Each column less what follows the orthonormal columns of `level`. A gap becomes zero."""
    centred = np.nan_to_num(values - statistics.median(values))
    return np.asarray(centred - level @ (level.T @ centred))
