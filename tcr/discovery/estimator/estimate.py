"""Fit a history, and fit it again for as long as the result contradicts something that the fit took as given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.discovery.estimator import signs
from tcr.discovery.estimator.branches import lines_of
from tcr.discovery.estimator.fit import HOURS_TO_JUDGE, Fit, Start, fit_parameters, once_a_fit
from tcr.discovery.estimator.multipliers import Multipliers, with_noisy_inputs
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.patterns import find_pattern, state_features
from tcr.discovery.estimator.posterior import Posterior, posterior_of
from tcr.discovery.estimator.rivals import Rivals
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import power_flows
from tcr.discovery.estimator.status import with_lines_switched
from tcr.discovery.estimator.steps import STEP_Z, first_scan_since_step
from tcr.discovery.estimator.unknowns import Unknowns
from tcr.discovery.statistics import robust_loss

# Each revision costs a fit. A history that needs more than this many is left with misfit.
MOST_REVISIONS = 8
# A wrong line state shows after this many steps, and keeps a fit from settling, so it is looked for then.
ROUGH_STEPS = 3
# With more readings than this, the first steps are taken on every fifth scan. Five shares no factor with a day's hours.
MANY_READINGS, STRIDE = 500_000, 5
# One bad meter shows in itself and its two neighbours. A pattern in more than that is the model's.
LOCAL_METERS = 3
# AC physics is taken to explain a linear study's readings only if it solves this share of the scans.
LEAST_SOLVED = 0.9
# It is tried if this share of the meters has a bias, and first on so many scans.
WIDESPREAD_SHARE, TRIAL_SCANS = 0.02, 4


def with_buses_turned(scans: Scans, turned: tuple[Ints, Ints]) -> Scans:
    """The scans with the real injections of some buses reversed, and the reactive ones of others."""
    first, buses = len(scans.equations.meters), scans.equations.buses
    readings = np.r_[first + turned[0], first + buses + turned[1]]
    return scans.with_signs_turned(readings) if len(readings) else scans


def reversed_buses(linear: Scans) -> tuple[Ints, Ints]:
    """The buses whose real, and whose reactive, injection is reversed, given scans under the linear model.

    One of these can make every AC flow diverge, so they are looked for before any fit.
    """
    linear, lines = linear.take(signs.probed(linear)), lines_of(linear.network)
    readings = signs.reversed_injections(linear, lines, power_flows(linear, lines))
    entries, buses = readings - len(linear.equations.meters), linear.equations.buses
    return entries[entries < buses], entries[entries >= buses] - buses


def nominal_start(scans: Scans, unknowns: Unknowns, chosen: Ints | None) -> Start | None:
    """A start at the nominal model, on the scans whose power flow it solves. None if it solves none."""
    states = power_flows(scans, unknowns.nominal)
    if not states.solved.any():
        return None
    if not states.solved.all():
        scans, states = scans.take(states.solved), states.take(states.solved)
    scans, states = signs.reversed_flows(scans, states)
    return Start(scans, unknowns, np.zeros(len(unknowns)), states, Noise.first(scans, states.residual), chosen)


def estimate(start: Start, *, radial: bool, in_ac: Callable[[], Scans] | None = None) -> tuple[Fit, Posterior, bool]:
    """The final fit, its posterior, and whether they rest only on the readings since a step in some parameter.

    Args:
        start: where to begin.
        radial: whether the grid is a feeder, on which no single line can switch.
        in_ac: gives a linear study's scans under AC physics, to be used if the readings plainly follow those.
    """
    searching, stepped = start.chosen is None, False
    may_switch = searching and not radial
    fit, multipliers = _fit_with_switching(start, may_switch=may_switch)
    if in_ac is not None and (other := _fit_in_ac(fit, in_ac, radial=radial)) is not None:
        fit, multipliers = other
    for _ in range(MOST_REVISIONS):
        revised = _with_meters_turned(fit) or _with_injections_turned(fit) or with_noisy_inputs(fit, multipliers)
        if revised is None and searching and (revised := since_step(fit, multipliers)):
            stepped = True
        if revised is None:
            break
        # The old arrays would double the memory of the next fit.
        del fit
        fit, multipliers = _fit_with_switching(revised, may_switch=may_switch, rough=False)

    if (bias := biases(fit)).any():
        fit = fit_parameters(fit.changed(noise=replace(fit.noise, bias=bias)))
    rivals = Rivals.of(fit)
    if (departure := rivals.better_departure(fit)) is not None:
        fit = replace(fit_parameters(fit.changed(departure=departure, chosen=np.flatnonzero(departure))), chosen=None)
        rivals = Rivals.of(fit)
    return fit, posterior_of(fit, rivals), stepped


def _warmed(start: Start) -> Start:
    """The first steps are long and need little precision, so a large history takes them on a part of its scans."""
    if start.departure.any() or start.scans.value.size < MANY_READINGS or len(start.scans) < STRIDE * HOURS_TO_JUDGE:
        return start
    some = np.s_[::STRIDE]
    part = start.changed(scans=start.scans.take(some), states=start.states.take(some), noise=start.noise.take(some))
    return start.changed(departure=fit_parameters(part, ROUGH_STEPS - 1).next_start().departure)


def _fit_with_switching(start: Start, *, may_switch: bool, rough: bool = True) -> tuple[Fit, Multipliers]:
    """A fit on the line states that the readings show, and its multipliers. A `rough` start may be far from those."""
    rough &= may_switch
    for _ in range(MOST_REVISIONS):
        start = _warmed(start)
        fit = fit_parameters(start, ROUGH_STEPS) if rough else fit_parameters(start)
        multipliers = Multipliers.of(fit)
        switched = with_lines_switched(fit, multipliers) if may_switch else None
        if switched is None and (fit.has_settled or not rough):
            return fit, multipliers
        start, rough = switched or fit.next_start(), switched is not None
        del fit, multipliers
    fit = fit_parameters(start)
    return fit, Multipliers.of(fit)


@once_a_fit
def biases(fit: Fit) -> Floats:
    """The rms of what persists in each reading's residual. Only now is that known to be no parameter's doing."""
    bias, noisy = np.zeros(len(fit.noise.sigma)), np.flatnonzero(fit.noise.sigma > 0)
    left = fit.left[:, noisy]
    inputs = noisy[noisy >= len(fit.scans.equations.meters)]
    left[:, len(noisy) - len(inputs) :][fit.scans.guessed[:, inputs - len(fit.scans.equations.meters)]] = np.nan
    bias[noisy] = find_pattern(left, state_features(fit), fit.noise.sigma[noisy], np.full(len(noisy), np.nan)).size
    return bias


def _with_meters_turned(fit: Fit) -> Start | None:
    """A start with the meters turned that only fitted parameters can show to be reversed, if any is."""
    scans, states = signs.reversed_flows(fit.scans, fit.states, fitted=True)
    return None if scans is fit.scans else fit.changed(scans=scans, states=states)


def _with_injections_turned(fit: Fit) -> Start | None:
    """A fit leaves less to hide a small injection's swings. One with none shows once the meters may correct it."""
    scans, inputs = fit.scans, fit.scans.equations.inputs
    doubted = np.flatnonzero(scans.metered & (fit.noise.sigma[inputs] > 0) & ~scans.turned[inputs]) + inputs.start
    corrected = doubted[signs.fits_reversed(scans.value[:, doubted], fit.left[:, doubted])]
    wrong = np.union1d(corrected, signs.reversed_injections(scans, fit.lines, fit.states))
    return nominal_start(scans.with_signs_turned(wrong), fit.unknowns, fit.chosen) if len(wrong) else None


def since_step(fit: Fit, multipliers: Multipliers) -> Start | None:
    """A start on the scans since a parameter stepped, if a fit of the shorter side alone bears that step out."""
    scans, first = fit.scans, first_scan_since_step(fit.scans, multipliers)
    if not first:
        return None
    shorter = np.s_[first:] if 2 * first > len(scans) else np.s_[:first]
    if (start := nominal_start(scans.take(shorter), fit.unknowns, None)) is None:
        return None
    side = fit_parameters(start)
    step = side.estimate - fit.estimate
    moved = np.flatnonzero(step)
    chi_square = step[moved] @ side.information.rows(moved)[:, moved] @ step[moved] / side.dispersion
    if chi_square < STEP_Z**2:
        return None
    return nominal_start(scans.take(np.s_[first:]), fit.unknowns, None)


def _has_widespread_bias(fit: Fit) -> bool:
    """Losses show all over a mesh. A few weak faults show too, in more meters the larger the grid is."""
    is_biased = biases(fit)[: len(fit.scans.equations.meters)] > 0
    return bool(is_biased.sum() > max(LOCAL_METERS, WIDESPREAD_SHARE * len(is_biased)))


def _follows_ac(linear: Fit, in_ac: Scans) -> bool:
    """Whether a few scans' MW meters lie nearer to the nominal model's AC flow than to its linear one."""
    few = np.unique(np.linspace(0, len(linear.scans) - 1, TRIAL_SCANS).astype(int))
    same_times = in_ac.times.get_indexer(linear.scans.times[few])
    losses = []
    for scans in (linear.scans.take(few), in_ac.take(same_times)):
        residual = power_flows(scans, linear.unknowns.nominal).residual
        losses.append(residual[:, scans.equations.meters.of_kind("flow_mw")])
    sigma = linear.noise.sigma[linear.scans.equations.meters.of_kind("flow_mw")]
    by_linear, by_ac = (robust_loss(residual / sigma) for residual in losses)
    return bool(np.nansum(by_ac - by_linear) < 0)


def _fit_in_ac(linear: Fit, in_ac: Callable[[], Scans], *, radial: bool) -> tuple[Fit, Multipliers] | None:
    """The fit under AC physics, and its multipliers, if it is the likelier.

    In a mesh the losses show as a pattern. On a feeder they pass for a little more resistance in many lines.
    """
    if not (len(linear.selection.active) if radial else _has_widespread_bias(linear)):
        return None
    scans = in_ac()
    if not radial and not _follows_ac(linear, scans):
        return None
    start = nominal_start(scans, linear.unknowns, None)
    if start is None or len(start.scans) < LEAST_SOLVED * len(scans):
        return None
    fit, multipliers = _fit_with_switching(start, may_switch=not radial)
    per_scan = fit.deviance / len(fit.scans) - linear.deviance / len(linear.scans)
    return (fit, multipliers) if per_scan * len(scans) < -linear.threshold else None
