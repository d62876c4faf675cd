"""What the repair's own model still gets wrong about each limited quantity, as distinct from meter noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.branches import branch_model
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.inputs import setpoints_pu
from tcr.discovery.estimator.patterns import NEGLIGIBLE_SHARE, find_pattern
from tcr.discovery.estimator.scans import History
from tcr.discovery.estimator.states import estimate_states, power_flows, project
from tcr.model.settings import Limit, Physics
from tcr.physics.quantities import limits_current

# Each fifth of the history is predicted from the other four.
FOLDS = 5
# Residuals are replayed as medians over this many hours: enough to thin the noise, and short of a day's swing.
BLOCK_HOURS = 6
# Noise moves a block's median by more than four standard errors once in 16,000 blocks.
BLOCK_Z = 4.0
# An error lasts if two of the last three readings show it, the newest not denying it, by a size that heavy-tailed
# noise reaches twice running once in ten million tries.
LATEST_SCANS, LASTING_Z = 3, 8.0
_UNITS = {"flow_mw": "MW", "loading": "MVA", "voltage_pu": "pu"}


@dataclass(frozen=True, eq=False)
class Misfit:
    """True minus modelled values of one quantity, at the `positions` of the lines or buses that show any.

    Over the scans of the history it is `features @ coefficients`, plus independent `scatter`. `blocks` is blocks of
    hours by positions of the median error, out of sample, and `block_noise` what noise may add to each.
    `latest` is the error that the last readings plainly show, or 0.
    The `unmetered` places are taken to be as far off as a random one of the `metered` many.
    """

    positions: Ints
    features: Floats
    coefficients: Floats
    scatter: Floats
    blocks: Floats
    block_noise: Floats
    latest: Floats
    unmetered: Ints
    metered: int

    @property
    def size(self) -> Floats:
        """The rms at each position."""
        return np.sqrt((self.coefficients**2).sum(axis=0) + self.scatter**2)


def held_out_residuals(fit: Fit, inconsistent: Bools, *, feeder: bool) -> Floats:
    """Scans by meters: the readings less what a repair would have predicted, had it not seen that part of the history.

    A repair takes injections as given and generators to hold their setpoints. So only the inputs without a sound
    meter, and a feeder's supply, are still estimated.
    """
    scans, equations, states = fit.scans, fit.scans.equations, fit.states
    given = scans.metered & ~inconsistent
    if equations.branch.has_voltages:
        given[equations.voltages][scans.held] = not feeder
    if equations.branch.has_voltages and not feeder:
        value, guessed = scans.value.copy(), scans.guessed.copy()
        value[:, equations.inputs][:, equations.voltages][:, scans.held] = setpoints_pu(scans.network)[scans.held]
        guessed[:, equations.voltages][:, scans.held] = False
        scans = replace(scans, value=value, guessed=guessed)
    noise = fit.noise.with_exact(scans, given)
    if equations.branch.has_voltages or not fit.noise.inputs_are_exact(scans):
        states = estimate_states(scans, fit.lines, noise, states)
    (held_out,) = project(scans, fit.lines, noise, states, [states.residual], less_sources=_held_out_sources(fit))
    return held_out.left[:, : len(equations.meters)]


def misfits(fit: Fit, residual: Floats, features: Floats, history: History, limit: Limit) -> dict[str, Misfit]:
    """By quantity, as `ErrorSamples.misfit` has them, given the sound meters' `residual`."""
    scans, meters, base_mva = fit.scans, fit.scans.equations.meters, fit.scans.network.base_mva
    if scans.equations.branch is not (branch := branch_model(history.model, history.physics)):
        # The repair will use the linear model, so all that the AC flow adds to it is misfit.
        linear = scans.under(branch, fit.states.residual)
        by_ac = scans.value[:, : len(meters)] - fit.states.residual[:, : len(meters)]
        by_linear = linear.value[:, : len(meters)] - power_flows(linear, fit.lines).residual[:, : len(meters)]
        residual = residual + by_ac - by_linear

    sound = statistics.count(residual) > 0
    sigma, stated = fit.noise.sigma[: len(meters)], fit.stated_noise
    lines, buses, found = scans.equations.lines, scans.equations.buses, {}
    flows, voltages = _meter_of(fit, "flow_mw", sound, lines), _meter_of(fit, "voltage_pu", sound, buses)
    for name, meter, unit in (("flow_mw", flows, base_mva), ("voltage_pu", voltages, 1.0)):
        places, own = np.flatnonzero(meter >= 0), meter[meter >= 0]
        error = residual[:, own] * np.where(meters.to_end[own], -unit, unit)
        unmetered = np.flatnonzero((meter < 0) & (~scans.held if name == "voltage_pu" else True))
        found[name] = _misfit(fit, error, features, sigma[own] * unit, stated[own] * unit, places, unmetered)
    if limit != "mw":
        read, error = _loading_errors(fit, residual, sound, limit)
        unmetered, unstated = np.setdiff1d(np.arange(lines), read), np.full(len(read), np.nan)
        noise = np.nan_to_num(statistics.successive_noise(error))
        found["loading"] = _misfit(fit, error * base_mva, features, noise * base_mva, unstated, read, unmetered)
    return {name: misfit for name, misfit in found.items() if misfit is not None}


def warnings(found: dict[str, Misfit], physics: Physics) -> list[str]:
    cure = ' If the meters read an AC flow, set physics = "ac".' if physics == "linear" else ""
    return [
        f"The model misfits {(misfit.size > 0).sum()} of {misfit.metered} {name} meters, "
        f"by up to {misfit.size.max():.3g} {_UNITS[name]} rms, in a way that no line parameter explains. "
        f"Margins are widened to cover it.{cure}"
        for name, misfit in found.items()
        if misfit.size.any()
    ]


def _held_out_sources(fit: Fit) -> Floats | None:
    """The sources that appear when each fold's parameters are fitted without it: one Newton step, as a jackknife.

    With the score g_k of fold k of K, the estimate without that fold is β - covariance (g_k - mean g) K / (K - 1).
    """
    scans, active, selection = fit.scans, fit.selection.active, fit.selection
    if not len(active) or len(scans) < FOLDS:
        return None
    fold = np.arange(len(scans)) * FOLDS // len(scans)
    scores = np.add.reduceat(fit.scores[:, active], np.searchsorted(fold, np.arange(FOLDS)))
    steps = (
        selection.values
        - fit.departure[active]
        - (scores - scores.mean(axis=0)) @ selection.covariance * FOLDS / (FOLDS - 1)
    )
    flows = np.zeros((len(scans), scans.equations.branch.terminals, scans.equations.lines))
    for entry, step in zip(active, steps.T, strict=True):
        flows[:, :, fit.unknowns.line[entry]] += fit.sources[:, :, entry] * step[fold, None]
    return flows


def _meter_of(fit: Fit, kind: str, sound: Bools, places: int) -> Ints:
    """For each line or bus, its sound meter of this kind, or -1. The from end goes before the to end."""
    meters, meter = fit.scans.equations.meters, np.full(places, -1)
    for at_end in (meters.to_end, ~meters.to_end):
        own = np.flatnonzero((meters.kind == kind) & sound & at_end)
        meter[meters.place[own]] = own
    return meter


def _loading_errors(fit: Fit, residual: Floats, sound: Bools, limit: Limit) -> tuple[Ints, Floats]:
    """The lines whose Mvar or current is read, and scans by those of the loading's error beyond that of the MW.

    From I = |S| / V that is Q ΔQ / (|S| V) - |S| ΔV / V². With a current meter alone it is ΔI - sign(P) ΔP.
    """
    equations, meters, state = fit.scans.equations, fit.scans.equations.meters, fit.states.state
    of_mw, of_mvar, of_current = (
        _meter_of(fit, kind, sound, equations.lines) for kind in ("flow_mw", "flow_mvar", "current_a")
    )
    lines = np.flatnonzero((of_mvar >= 0) | (of_current >= 0))
    of_mw, of_mvar, of_current = of_mw[lines], of_mvar[lines], of_current[lines]
    meter = np.where(of_mvar >= 0, of_mvar, of_current)
    bus, to_end = equations.end_buses(meter), meters.to_end[meter]

    # The position -1, of a quantity with no meter, reads as no error.
    error = np.column_stack([residual, np.zeros(len(residual))])
    flows = equations.flows(fit.lines, state, fit.scans.closed, lines)
    real, reactive = np.where(to_end, flows[:, 2:], flows[:, :2]).transpose(1, 0, 2)
    size, voltage = np.maximum(np.hypot(real, reactive), 1e-12), state[:, equations.buses + bus]
    by_mvar = reactive / size * error[:, of_mvar]
    voltage_error = error[:, _meter_of(fit, "voltage_pu", sound, equations.buses)[bus]]
    as_current = by_mvar / voltage - size / voltage**2 * voltage_error
    by_mvar = np.where(limits_current(equations.network, limit)[lines], as_current, by_mvar)
    mw_error = error[:, of_mw] * np.where(meters.to_end[of_mw] == to_end, 1, -1)
    return lines, np.where(of_mvar >= 0, by_mvar, error[:, of_current] - np.sign(real) * mw_error)


def _misfit(
    fit: Fit, error: Floats, features: Floats, sigma: Floats, stated: Floats, places: Ints, unmetered: Ints
) -> Misfit | None:
    """`error` is scans by `places`, with noise of about `sigma` in it."""
    if not len(places):
        return None
    pattern = find_pattern(error, features, sigma, stated)
    noise = np.fmax(statistics.successive_noise(error), NEGLIGIBLE_SHARE * sigma)
    blocks, block_noise = _blocks(error, max(round(BLOCK_HOURS / fit.scans.step_h), 1), noise)
    latest = _latest(error, noise)
    off = (pattern.size > 0) | (pattern.scatter > 0) | (abs(blocks) > block_noise).any(axis=0) | (latest != 0)
    if not off.any():
        return None
    return Misfit(
        places[off],
        features,
        pattern.coefficients[:, off],
        pattern.scatter[off],
        blocks[:, off],
        block_noise[:, off],
        latest[off],
        unmetered,
        len(places),
    )


def _latest(error: Floats, noise: Floats) -> Floats:
    """For each place, the error that lasts at the end of the history, or 0."""
    recent = error[-LATEST_SCANS:]
    is_far, is_near = abs(recent) > LASTING_Z * noise, abs(recent) <= LASTING_Z * noise
    agreeing = abs(np.sign(recent).sum(axis=0, where=is_far))
    lasts = (agreeing >= 2) & ~is_near[-1]
    return np.where(lasts, statistics.mean(np.where(is_far, recent, np.nan)), 0)


def _blocks(error: Floats, scans: int, noise: Floats) -> tuple[Floats, Floats]:
    """Blocks by places: the median error, and what noise may make of it. A median's variance is π / 2 a mean's."""
    padded = np.pad(error, ((0, -len(error) % scans), (0, 0)), constant_values=np.nan)
    by_block = padded.reshape(-1, scans, error.shape[1]).transpose(1, 0, 2)
    readings = statistics.count(by_block)
    # A median of under three readings is as wild as any one of them.
    reach = np.where(readings >= 3, BLOCK_Z * noise * np.sqrt(np.pi / 2 / np.maximum(readings, 1)), np.inf)
    return np.where(readings >= 3, statistics.median(by_block), 0), reach
