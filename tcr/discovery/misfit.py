"""What the repair's own model still gets wrong about each limited quantity, as distinct from the meters' errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.blocks import gather
from tcr.discovery.estimator.branches import branch_model
from tcr.discovery.estimator.equations import Equations
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.patterns import NEGLIGIBLE_SHARE, find_pattern
from tcr.discovery.estimator.states import power_flows, project
from tcr.model.settings import Limit, Physics
from tcr.physics.quantities import rated_quantity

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

    Over the scans of the history it is `features @ coefficients`, plus independent `scatter`. `blocks` is the median
    error of each block of hours, and `block_noise` what noise may add to that. `latest` is the error that the last
    readings plainly show, or 0. The `unmetered` places are taken to be as far off as a random one of the `metered`
    many. With `may_be_gain`, a meter's gain may be its cause, so that its sign says nothing.
    """

    positions: Annotated[Ints, "n_place"]
    features: Annotated[Floats, "n_scan n_feature"]
    coefficients: Annotated[Floats, "n_feature n_place"]
    scatter: Annotated[Floats, "n_place"]
    blocks: Annotated[Floats, "n_block n_place"]
    block_noise: Annotated[Floats, "n_block n_place"]
    latest: Annotated[Floats, "n_place"]
    unmetered: Annotated[Ints, "n_unmetered"]
    metered: int
    may_be_gain: bool = False

    @property
    def size(self) -> Annotated[Floats, "n_place"]:
        """The rms at each position."""
        return np.sqrt((self.coefficients**2).sum(axis=0) + self.scatter**2)


def prediction_residuals(fit: Fit, *, with_gains: bool) -> Annotated[Floats, "n_scan n_meter"]:
    """The meters' readings, corrected for their gains, less what a repair would have predicted.

    A repair takes its injections as given, even those that the other meters contradict: such a meter may be right. So
    only what has no meter is still estimated, and what has samples of its own: held voltages and moving devices.
    """
    scans, equations = fit.scans, fit.scans.equations
    is_given = np.r_[np.zeros(equations.n_meter, bool), scans.has_meter] & ~scans.is_voltage

    # The fit's last step, to first order.
    step = fit.estimate - fit.departure + fit.next_gains.error * with_gains - fit.gains.error
    sources = fit.terms.of_entries(np.flatnonzero(step)).sources(step[step != 0], equations.n_source)
    left = project(scans, fit.past, fit.noise.trusting(is_given), fit.states, less=sources).real.left
    gain = fit.past.gain[equations.metered]
    return scans.fresh(left)[:, equations.metered] / np.where(abs(gain) > 0.5, gain, np.nan)


def misfits(fit: Fit, residual: Annotated[Floats, "n_scan n_meter"], limit: Limit) -> dict[str, Misfit]:
    """By quantity, as `ErrorSamples.misfit` has them."""
    scans, equations, network = fit.scans, fit.scans.equations, fit.scans.network
    if equations.branches is not branch_model(scans.history.model, scans.history.physics):
        residual = residual + _beyond_linear_flow(fit)

    is_read = statistics.count(residual) > 0
    sigma, stated = fit.noise.sigma[equations.metered], fit.stated_noise
    found = {}
    for name, n_place, unit in (("flow_mw", equations.n_line, network.base_mva), ("voltage_pu", len(network.buses), 1)):
        meter = _meter_of(equations, name, is_read, n_place)
        places, own = np.flatnonzero(meter >= 0), meter[meter >= 0]
        error = residual[:, own] * np.where(equations.meters.terminal[own] == "to", -unit, unit)
        is_unmetered = (meter < 0) & (~equations.held[:n_place] if name == "voltage_pu" else True)
        found[name] = _misfit(fit, error, sigma[own] * unit, stated[own] * unit, places, np.flatnonzero(is_unmetered))
    if limit != "mw" and equations.has_voltages:
        lines, error = _loading_errors(fit, residual, is_read, limit)
        error *= network.base_mva
        unmetered = np.setdiff1d(np.arange(equations.n_line), lines)
        noise = np.nan_to_num(statistics.successive_noise(error))
        found["loading"] = _misfit(fit, error, noise, np.nan, lines, unmetered)
    return {name: misfit for name, misfit in found.items() if misfit is not None}


def warnings(found: dict[str, Misfit], physics: Physics) -> list[str]:
    cure = ' If the meters read an AC flow, set physics = "ac".' if physics == "linear" else ""
    return [
        f"The model misfits {(misfit.size > 0).sum()} of {misfit.metered} {name} meters, "
        f"by up to {misfit.size.max():.3g} {_UNITS[name]} rms, in a way that no parameter explains. "
        f"Margins are widened to cover it.{cure}"
        for name, misfit in found.items()
        if misfit.size.any()
    ]


def _beyond_linear_flow(fit: Fit) -> Annotated[Floats, "n_scan n_meter"]:
    """What the AC flow adds to each meter. A linear study's repair does not know it, so all of that is misfit."""
    scans, ac = fit.scans, fit.scans.equations
    past = ac.moved(fit.past, fit.states.state).with_true_meters()
    by_ac = ac.read(fit.past.with_true_meters(), fit.states.state, scans.targets(np.s_[:]).pinned)
    equations = Equations(ac.network, branch_model(scans.history.model, "linear"), ac.meters, ac.held)

    value = by_ac[:, : equations.n_reading]
    linear = replace(scans, equations=equations, past=past, value=value)
    return power_flows(linear, past).residual[:, equations.metered]


def _meter_of(equations: Equations, kind: str, is_read: Bools, n_place: int) -> Annotated[Ints, "n_place"]:
    """Each line's or bus's meter of this kind, or -1. The from end goes before the to end."""
    meters, meter = equations.meters, np.full(n_place, -1)
    for is_at_end in (meters.terminal == "to", meters.terminal != "to"):
        own = np.flatnonzero((meters.kind == kind) & is_read & is_at_end)
        meter[meters.element[own]] = own
    return meter


def _loading_errors(fit: Fit, residual: Floats, is_read: Bools, limit: Limit) -> tuple[Ints, Floats]:
    """The lines whose Mvar or current is read, and scans by those of the loading's error beyond that of the MW.

    That is ∂loading/∂Q ΔQ + ∂loading/∂V ΔV. With a current meter alone it is ΔI - sign(P) ΔP.
    """
    equations, network, state = fit.scans.equations, fit.scans.network, fit.states.state
    mw_meter, mvar_meter, ammeter = (
        _meter_of(equations, kind, is_read, equations.n_line) for kind in ("flow_mw", "flow_mvar", "current_a")
    )
    voltmeter = _meter_of(equations, "voltage_pu", is_read, equations.n_bus)
    is_at_to_end = np.r_[equations.meters.terminal == "to", False]
    uses_to_end = is_at_to_end[np.where(mvar_meter >= 0, mvar_meter, ammeter)]
    bus = np.where(uses_to_end, fit.past.to_bus, fit.past.from_bus)

    powers = equations.powers(fit.past, state)
    power = np.where(uses_to_end, powers.at_to, powers.at_from)
    by_power, by_voltage = rated_quantity(network, limit).gradient(power, gather(state[:, equations.voltages], bus))

    # The position -1, of a quantity with no meter, reads as no error. So does a voltage that a dead-band held.
    error = np.column_stack([residual, np.zeros(len(residual))])
    voltage_error = np.nan_to_num(gather(error, voltmeter[bus]))
    from_mvar = np.imag(by_power) * error[:, mvar_meter] + by_voltage * voltage_error
    mw_error = error[:, mw_meter] * np.where(is_at_to_end[mw_meter] == uses_to_end, 1, -1)
    from_current = error[:, ammeter] - np.sign(power.real) * mw_error
    lines = np.flatnonzero((mvar_meter >= 0) | (ammeter >= 0))
    return lines, np.where(mvar_meter >= 0, from_mvar, from_current)[:, lines]


def _misfit(
    fit: Fit, error: Floats, sigma: Floats, stated: Floats | float, places: Ints, unmetered: Ints
) -> Misfit | None:
    """`error` is scans by `places`, with noise of about `sigma` in it."""
    if not len(places):
        return None
    pattern = find_pattern(error, fit.features, sigma, stated)
    noise = np.fmax(statistics.successive_noise(error), NEGLIGIBLE_SHARE * sigma)
    blocks, block_noise = _blocks(error, max(round(BLOCK_HOURS / fit.scans.step_h), 1), noise)
    latest = _latest(error, noise)
    is_off = (pattern.size > 0) | (pattern.scatter > 0) | (abs(blocks) > block_noise).any(axis=0) | (latest != 0)
    if not is_off.any():
        return None
    return Misfit(
        positions=places[is_off],
        features=fit.features,
        coefficients=pattern.coefficients[:, is_off],
        scatter=pattern.scatter[is_off],
        blocks=blocks[:, is_off],
        block_noise=block_noise[:, is_off],
        latest=latest[is_off],
        unmetered=unmetered,
        metered=len(places),
        may_be_gain=bool(fit.noise.gain_bias.any()),
    )


def _latest(error: Floats, noise: Floats) -> Annotated[Floats, "n_place"]:
    """The error that lasts at the end of the history, or 0."""
    recent = error[-LATEST_SCANS:]
    is_far = abs(recent) > LASTING_Z * noise
    is_denied = abs(recent[-1]) <= LASTING_Z * noise
    agreeing = abs(np.sign(recent).sum(axis=0, where=is_far))
    return np.where((agreeing >= 2) & ~is_denied, statistics.mean(np.where(is_far, recent, np.nan)), 0)


def _blocks(error: Floats, n_scan: int, noise: Floats) -> tuple[Floats, Floats]:
    """Blocks by places: the median error, and what noise may make of it. A median's variance is π / 2 a mean's."""
    padded = np.pad(error, ((0, -len(error) % n_scan), (0, 0)), constant_values=np.nan)
    by_block = padded.reshape(-1, n_scan, error.shape[1]).transpose(1, 0, 2)
    count = statistics.count(by_block)
    is_sound = count >= statistics.FEWEST_TO_OUTVOTE
    standard_error = noise * np.sqrt(np.pi / 2 / np.maximum(count, 1))
    return np.where(is_sound, statistics.median(by_block), 0), np.where(is_sound, BLOCK_Z * standard_error, np.inf)
