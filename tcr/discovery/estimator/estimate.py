"""Fit a history, and fit it again for as long as the result contradicts something that the fit took as given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcr.arrays import Ints
from tcr.discovery.estimator import signs
from tcr.discovery.estimator.ammeters import without_idle_currents
from tcr.discovery.estimator.delays import with_delays
from tcr.discovery.estimator.fit import Fit, Start, advantage, fit_parameters
from tcr.discovery.estimator.moving import with_moving_devices, with_step
from tcr.discovery.estimator.multipliers import Multipliers, with_noisy_inputs
from tcr.discovery.estimator.posterior import Posterior, posterior_of
from tcr.discovery.estimator.rivals import Rivals
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import power_flows
from tcr.discovery.estimator.topology import with_topology_mended
from tcr.discovery.estimator.unknowns import Unknowns
from tcr.discovery.estimator.warming import ROUGH_STEPS, rough_fit, warmed
from tcr.discovery.statistics import robust_loss
from tcr.progress import report

# Each revision costs a fit. A history that needs more than this many is left with misfit.
MOST_REVISIONS = 12
# AC physics is taken to explain a linear study's readings only if it solves this share of the scans.
LEAST_SOLVED = 0.9
# It is tried if this share of the meters has a bias, and first on so many scans.
WIDESPREAD_SHARE, TRIAL_SCANS = 0.02, 4
# So many Mvar meters are tried in the other sign, each by a fit.
TRIAL_METERS = 3


class Estimate(NamedTuple):
    """`entries` are those of the fit that the `posterior` holds. With `doubts_gains`, they may stand for losses."""

    fit: Fit
    posterior: Posterior
    entries: Ints
    doubts_gains: bool


def with_buses_reversed(scans: Scans, buses: tuple[Ints, Ints]) -> Scans:
    """The scans with the sign changed of some buses' MW, and of others' Mvar."""
    first, n_bus = scans.equations.n_meter, scans.equations.n_bus
    return scans.with_signs_reversed(np.r_[first + buses[0], first + n_bus + buses[1]])


def reversed_buses(linear: Scans) -> tuple[Ints, Ints]:
    """The buses whose MW, and whose Mvar, have the wrong sign, given scans under the linear model."""
    linear, equations = linear.take(signs.probed(linear)), linear.equations
    entries = signs.reversed_injections(linear, linear.past, power_flows(linear, linear.past)) - equations.n_meter
    return entries[entries < equations.n_bus], entries[entries >= equations.n_bus] - equations.n_bus


def estimate(start: Start, in_ac: Callable[[], Scans] | None = None) -> Estimate:
    """The final fit and its posterior. `in_ac` gives a linear study's scans under AC physics, which they may follow."""
    report("fitting", 0.1)
    fit, multipliers = _fitted(without_idle_currents(start))
    report("revising the fit", 0.5)
    doubts_gains = False
    if in_ac is not None and _may_have_losses(fit):
        other, doubts_gains = _fitted_in_ac(fit, in_ac())
        fit, multipliers = other or (fit, multipliers)
    for _ in range(MOST_REVISIONS):
        revised = _with_injections_reversed(fit) or with_noisy_inputs(fit, multipliers)
        if fit.chosen is None:
            revised = revised or with_step(fit, multipliers)
        if revised is None:
            break
        # The old arrays would double the memory of the next fit.
        del fit
        fit, multipliers = _fitted(revised, is_first=False)

    # Only now is a bias known to be no parameter's doing.
    if fit.bias.any():
        fit = fit_parameters(fit.changed(noise=replace(fit.noise, bias=fit.bias)))
    report("weighing rival explanations", 0.7)
    fit = fit.with_exact_rivals()
    rivals = Rivals.of(fit)
    if (departure := rivals.better_departure(fit)) is not None:
        fit = replace(fit_parameters(fit.changed(departure=departure, chosen=np.flatnonzero(departure))), chosen=None)
        rivals = Rivals.of(fit)
    report("working out the uncertainty", 0.8)
    return Estimate(fit, *posterior_of(fit, rivals), doubts_gains)


def _fitted(start: Start, *, is_first: bool = True) -> tuple[Fit, Multipliers]:
    """A fit on the topologies and devices that the readings show, and its multipliers."""
    may_switch = start.chosen is None and start.scans.history.traits.has_outages
    is_rough = is_first and may_switch
    fit = rough_fit(start) if is_rough else fit_parameters(warmed(start) if is_first else start)
    for _ in range(MOST_REVISIONS * may_switch):
        report("testing the topology")
        multipliers, is_final = Multipliers.of(fit), fit.has_settled or not is_rough
        if (mended := with_topology_mended(fit, multipliers) or _with_mvar_meter_reversed(fit)) is not None:
            fit, is_rough = mended, True
        elif (is_final or fit.is_bent) and (freer := _freer(fit, multipliers)) is not None:
            fit, is_rough = fit_parameters(freer, ROUGH_STEPS), True
        elif is_final:
            return fit, multipliers
        else:
            # A fit that bends lacks something, and more steps would only bend it further.
            was_bent = fit.is_bent
            fit = fit_parameters(fit.next_start(), until_bent=not was_bent)
            is_rough = fit.is_bent and not was_bent
    return fit, Multipliers.of(fit)


def _freer(fit: Fit, multipliers: Multipliers) -> Start | None:
    """The meters are doubted first, or their errors would pass for many moving devices."""
    return with_noisy_inputs(fit, multipliers) or with_delays(fit, multipliers) or with_moving_devices(fit, multipliers)


def _with_mvar_meter_reversed(fit: Fit) -> Fit | None:
    """A better fit than a bent one. The Mvar between held voltages have little to check them, and bend a line."""
    scans, meters = fit.scans, fit.scans.equations.meters
    if not (fit.is_bent and len(own := meters.of_kind("flow_mvar"))):
        return None
    nominal = power_flows(scans, scans.past, fit.states)
    suspects = own[signs.fits_reversed(scans.value[:, own], nominal.residual[:, own]) & ~scans.is_reversed[own]]
    is_faulty = (fit.estimate != 0) & fit.unknowns.is_common
    for meter in suspects[np.isin(meters.element[suspects], fit.unknowns.element[is_faulty])][:TRIAL_METERS]:
        start = fit.afresh(scans.with_signs_reversed(np.array([meter])), nominal)
        if start is not None and advantage(refit := rough_fit(start), fit) > 0:
            return refit
    return None


def _with_injections_reversed(fit: Fit) -> Start | None:
    """A fit leaves less to hide a small injection's swings. One with none shows once the meters may correct it."""
    scans, inputs = fit.scans, fit.scans.equations.inputs
    is_doubted = scans.has_meter & (fit.noise.sigma[inputs] > 0) & ~scans.is_reversed[inputs]
    doubted = inputs.start + np.flatnonzero(is_doubted)
    gain = fit.past.gain[doubted]
    value = scans.value[:, doubted]
    corrected = doubted[signs.fits_reversed(value, value - (value - fit.left[:, doubted]) / gain)]
    wrong = np.union1d(corrected, signs.reversed_injections(scans, fit.past, fit.states))
    return Start.nominal(scans.with_signs_reversed(wrong), fit.unknowns, fit.chosen) if len(wrong) else None


def _may_have_losses(linear: Fit) -> bool:
    """On a feeder they pass for a little more resistance. In a mesh they pass for gains, or show all over it."""
    if linear.scans.equations.has_voltages:
        return len(linear.selection.active) > 0
    is_biased = linear.bias[linear.scans.equations.metered] > 0
    return bool(linear.gains.error[linear.unknowns.is_gain].any() or is_biased.mean() > WIDESPREAD_SHARE)


def _fitted_in_ac(linear: Fit, scans: Scans) -> tuple[tuple[Fit, Multipliers] | None, bool]:
    """The fit under AC physics if it is the better one, and whether the AC flow was beyond solving."""
    if not _may_follow_ac(linear, scans):
        return None, False
    start = Start.nominal(scans, Unknowns.of(scans, linear.unknowns.parameters))
    if start is None or len(start.scans) < LEAST_SOLVED * len(scans):
        return None, True
    fit, multipliers = _fitted(start)
    is_better = advantage(fit, linear) > 2 * np.log(scans.equations.n_line)
    return (fit, multipliers) if is_better else None, False


def _may_follow_ac(linear: Fit, in_ac: Scans) -> bool:
    """False if a few scans' meters lie clearly nearer to the linear flow than to the AC flow, on the nominal model."""
    few = np.unique(np.linspace(0, len(linear.scans) - 1, TRIAL_SCANS).astype(int))
    metered, losses = linear.scans.equations.metered, []
    for scans in (linear.scans.take(few), in_ac.take(in_ac.times.get_indexer(linear.scans.times[few]))):
        residual = power_flows(scans, scans.past).residual[:, metered]
        losses.append(robust_loss(residual / linear.noise.sigma[metered]))
    by_meter = np.nansum(losses[1] - losses[0], axis=0)
    return bool(by_meter.sum() <= 4 * np.sqrt(len(by_meter)) * by_meter.std())
