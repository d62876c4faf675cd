"""Gauss-Newton on the parameters, choosing the wrong ones and learning the noise and the gains anew at every step."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator import prior, signs
from tcr.discovery.estimator.equations import Device
from tcr.discovery.estimator.gains import Gains, Marginal
from tcr.discovery.estimator.information import Information
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.patterns import find_pattern, state_features
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.selection import Selection, select
from tcr.discovery.estimator.states import Projections, States, estimate_states, power_flows, project
from tcr.discovery.estimator.unknowns import Terms, Unknowns

# A fit usually settles in five steps. One that has not by now is kept as it is, and what it misses is misfit.
MOST_STEPS = 10
# One step changes a parameter by at most this factor, which is about as far as a linearisation holds.
LARGEST_FACTOR = 3.0
# No line conducts without limit. What would need less than this share of its impedance is left as misfit.
LEAST_RATIO = 0.05
# A line that is open for most of the history is driven past the first ratio, and stopped at the second.
GROSS_RATIO, LARGEST_RATIO = 2.5, 30.0
# Settled: no noise has moved by over this share. Weights that are off by 30% cost an estimate little precision.
SETTLED_SHARE = 0.3
# The noise of an exact meter falls by about a third at every step, for ever. Only a steeper fall is waited for.
FADING_FACTOR = 0.5
# Within a step, the faults and the size of the gains are chosen in turn at most so often.
GAIN_ROUNDS = 4
# The dispersion is a median over at most this many parameters, which fixes it to about 1%.
POOLED = 500
# It takes a day's hours to see whether errors persist from one to the next.
HOURS_TO_JUDGE = 24


@dataclass(frozen=True, eq=False)
class Start:
    """Where a fit begins. `departure` holds the faults. With `chosen`, exactly those entries are fitted as faults."""

    scans: Scans
    unknowns: Unknowns
    departure: Annotated[Floats, "n_entry"]
    gains: Gains
    states: States
    noise: Noise
    chosen: Ints | None

    @classmethod
    def nominal(
        cls, scans: Scans, unknowns: Unknowns, chosen: Ints | None = None, near: States | None = None
    ) -> Start | None:
        """At the nominal model, on the scans whose power flow it solves. None if it solves none."""
        states = power_flows(scans, scans.past, near)
        if not states.solved.any():
            return None
        if not states.solved.all():
            scans, states = scans.take(states.solved), states.take(states.solved)
        scans, states = signs.with_flow_meters_righted(scans, states)
        some = np.s_[:: max(len(scans) // HOURS_TO_JUDGE, 1)]
        flow_pu = abs(scans.equations.powers(scans.past.take(some), states.state[some]).at_from).mean(axis=0)
        gains, noise = Gains.first(scans, unknowns, flow_pu), Noise.first(scans, states.residual)
        return Start(scans, unknowns, np.zeros(len(unknowns)), gains, states, noise, chosen)

    @cached_property
    def past(self) -> PastNetwork:
        """The scans' networks and gains at this point."""
        return self.unknowns.applied(self.scans, self.departure + self.gains.error)

    def changed(self, **changes: Any) -> Start:
        """A start like this one, without what a fit added."""
        return Start(**({field.name: getattr(self, field.name) for field in fields(Start)} | changes))

    def with_devices(self, devices: list[Device], is_free: np.ndarray) -> Start:
        return self.changed(
            scans=self.scans.with_devices(devices, is_free),
            states=self.states.with_devices(len(devices)),
            noise=self.noise.with_devices(len(devices)),
        )


@dataclass(frozen=True, eq=False)
class Fit(Start):
    """A fit linearised at its start, from which `selection` and `next_gains` lead to the estimate.

    `left` is the residuals with the states eliminated. `input_error` is the rms error of each input's estimate.
    `dispersion` scales the variances that the weights imply to those that the scores show. `earlier_sigma` is the noise
    that the step began with.
    """

    left: Annotated[Floats, "n_scan n_reading"]
    input_error: Annotated[Floats, "n_state"]
    terms: Terms
    marginal: Marginal
    dispersion: float
    selection: Selection
    next_gains: Gains
    earlier_sigma: Annotated[Floats, "n_reading"]

    def next_start(self) -> Start:
        """At the estimate, as far as one step may go."""
        return self.changed(departure=self._next_departure(), gains=self.next_gains)

    @property
    def estimate(self) -> Annotated[Floats, "n_entry"]:
        estimate = np.zeros(len(self.unknowns))
        estimate[self.selection.active] = self.selection.values
        return estimate

    @property
    def has_settled(self) -> bool:
        return self._faults_have_settled() and self._gains_have_settled() and self._noise_has_settled()

    @property
    def is_bent(self) -> bool:
        """Whether a parameter is so far off that it more likely stands in for something else."""
        ratio = self.unknowns.ratio(self.estimate)
        return bool((ratio > GROSS_RATIO).any() or (ratio < 1 / GROSS_RATIO).any())

    @property
    def price(self) -> float:
        """What its faults and its gains cost in chi-square."""
        return float(prior.prices(self.unknowns)[self.selection.active].sum()) + self.next_gains.price

    @property
    def gain_sigma(self) -> Annotated[Floats, "n_reading"]:
        """The standard error of each gain that is fitted, or 0."""
        sigma, is_gain = np.zeros(self.scans.equations.n_reading), self.unknowns.is_gain
        sigma[self.unknowns.element[is_gain]] = np.sqrt(self.next_gains.variance[is_gain])
        return sigma

    @property
    def stated_noise(self) -> Annotated[Floats, "n_meter"]:
        """What each meter states. It says nothing of a residual that holds the noise of inputs too."""
        equations = self.scans.equations
        stated = self.scans.stated_sigma[equations.metered]
        return np.full(len(stated), np.nan) if self.noise.sigma[equations.inputs].any() else stated

    @cached_property
    def features(self) -> Annotated[Floats, "n_scan n_feature"]:
        return state_features(self.scans.equations.powers(self.past, self.states.state).at_from.real)

    @cached_property
    def bias(self) -> Annotated[Floats, "n_reading"]:
        """The rms of the part of each residual that follows the grid's state."""
        bias, noisy = np.zeros(len(self.noise.sigma)), np.flatnonzero(self.noise.sigma > 0)
        residual = self.scans.fresh(self.left)[:, noisy]
        bias[noisy] = find_pattern(residual, self.features, self.noise.sigma[noisy]).size
        return bias

    def _next_departure(self) -> Floats:
        """An entry that was dropped returns to nominal."""
        unknowns, estimate = self.unknowns, self.estimate
        now, wanted = unknowns.ratio(self.departure), unknowns.ratio(estimate)
        lowest = np.maximum(now / LARGEST_FACTOR, LEAST_RATIO)
        highest = np.minimum(now * LARGEST_FACTOR, LARGEST_RATIO)
        ratio = np.clip(wanted, lowest, highest)
        return np.where((estimate == 0) | (ratio == wanted), estimate, (ratio - 1) / unknowns.scale)

    def _faults_have_settled(self) -> bool:
        """The step is within a standard error, jointly: lines that look alike have a narrow one only together."""
        active = self.selection.active
        if set(active) != set(np.flatnonzero(self.departure)):
            return False
        step = (self._next_departure() - self.departure)[active]
        return bool(step @ np.linalg.solve(self.selection.covariance, step) <= len(active))

    def _gains_have_settled(self) -> bool:
        step, variance = self.next_gains.error - self.gains.error, self.next_gains.variance
        is_fitted = variance > 0
        if step[~is_fitted].any():
            return False
        return bool((step[is_fitted] ** 2 / variance[is_fitted]).sum() <= is_fitted.sum() / 4)

    def _noise_has_settled(self) -> bool:
        """With uncertain inputs the weights are a step behind the residuals."""
        if self.noise.inputs_are_exact(self.scans):
            return True
        is_noisy = self.earlier_sigma > 0
        change = np.log(self.noise.sigma[is_noisy] / self.earlier_sigma[is_noisy])
        of_meters = change[self.scans.equations.metered]
        return bool(
            change.max() < SETTLED_SHARE
            and of_meters.min() > np.log(FADING_FACTOR)
            and abs(np.median(of_meters)) < SETTLED_SHARE / 3
        )


def fit_parameters(start: Start, most_steps: int = MOST_STEPS) -> Fit:
    """Step from `start` until neither the parameters nor the noise move, or for `most_steps`."""
    fit, last_step = _linearised(start), 0 * start.departure
    for _ in range(most_steps):
        if fit.has_settled:
            break
        start = fit.next_start()
        # An entry that turns back has overshot.
        step = start.departure - fit.departure
        has_turned = (step * last_step < 0) & (start.departure != 0)
        start, last_step = start.changed(departure=start.departure - has_turned * step / 2), step
        # The old step's arrays would double the memory of the next.
        del fit
        fit = _linearised(start)
    return fit


def advantage(fit: Fit, other: Fit) -> float:
    """By how much chi-square `fit` is the better of two fits of one history, prices paid.

    Both are judged by the finer of their two noises, on the scans and the readings that they share.
    """
    shared = np.s_[: min(each.scans.equations.n_meter + each.scans.equations.first_device for each in (fit, other))]
    ours, theirs = (np.where(each.noise.sigma > 0, each.noise.sigma, np.inf)[shared] for each in (fit, other))
    sigma = np.minimum(ours, theirs)
    times = fit.scans.times[fit.states.solved].intersection(other.scans.times[other.states.solved])

    def loss(each: Fit) -> float:
        residual = each.scans.fresh(each.states.residual)[each.scans.times.get_indexer(times), shared]
        return float(np.nansum(statistics.robust_loss(residual / sigma))) + each.price

    return loss(other) - loss(fit)


def _linearised(start: Start) -> Fit:
    scans, unknowns = start.scans, start.unknowns
    is_noisy = start.noise.sigma > 0
    noise = replace(start.noise, gain_bias=start.gains.unfitted_bias(scans, is_noisy))
    states, weighting, learned, projections = _estimated(start, noise)
    if not states.solved.any() and (start.departure.any() or start.gains.error.any()):
        # The step has left no power flow at all, so the nominal model is the best there is.
        gains = replace(start.gains, error=0 * start.gains.error)
        return _linearised(start.changed(departure=0 * start.departure, gains=gains, chosen=np.zeros(0, int)))
    if not states.solved.any():
        states, weighting, learned = start.states, noise, noise
        projections = project(scans, start.past, noise, states)
    real, input_error = projections.real, projections.input_error()
    del projections

    terms = unknowns.terms(scans, start.past, states.state, is_noisy)
    score = terms.score(real.multipliers)
    information = Information(scans, start.past, weighting, states, terms)
    dispersion = _dispersion(start, terms, real.multipliers, information.diagonal, weighting)

    # Each entry is weighed against its nominal value, so the score is carried back to there.
    whole = start.departure + start.gains.error
    moved = np.flatnonzero(whole)
    score_at_nominal = score + whole[moved] @ information.rows(moved)
    gains = start.gains.suspected(score, dispersion * information.diagonal)
    marginal, selection, next_gains = _selected(start, information, score_at_nominal, dispersion, gains)
    return Fit(
        scans,
        unknowns,
        start.departure,
        start.gains,
        states,
        learned,
        start.chosen,
        left=real.left,
        input_error=input_error,
        terms=terms,
        marginal=marginal,
        dispersion=dispersion,
        selection=selection,
        next_gains=next_gains,
        earlier_sigma=noise.sigma,
    )


def _estimated(start: Start, noise: Noise) -> tuple[States, Noise, Noise, Projections]:
    """The states, the noise that weights their residuals, the noise that those show, and their projection."""
    scans = start.scans
    if noise.inputs_are_exact(scans):
        states = estimate_states(scans, start.past, noise, start.states)
        learned = noise.learned_from_power_flows(scans, states.residual)
        return states, learned, learned, project(scans, start.past, learned, states)
    both = Projections(scans, noise, simulate=True)
    states = estimate_states(scans, start.past, noise, start.states, both)
    return states, noise, noise.learned_from_estimates(scans, both.real.left, both.simulated.left), both


def _selected(
    start: Start, information: Information, score: Floats, dispersion: float, gains: Gains
) -> tuple[Marginal, Selection, Gains]:
    """The faults given the size of the gains, and that size given the faults, in turn."""
    unknowns, active = start.unknowns, np.flatnonzero(start.departure)
    precision, price = prior.fault_precision(start.departure), prior.prices(unknowns)
    price[unknowns.of_devices(start.scans.devices_free_at_the_end)] = np.inf
    # A line that carries next to nothing has next to no slope, and would seem to lose nothing by being dropped.
    is_kept = unknowns.ratio(start.departure) > GROSS_RATIO
    for _ in range(GAIN_ROUNDS):
        is_fitted = gains.is_fitted(start.noise.sigma > 0)
        marginal = Marginal(information, score, dispersion, gains.priority[is_fitted], gains.size[is_fitted])
        if start.chosen is None:
            selection = select(marginal, marginal.score, active, precision, price, is_kept)
        else:
            selection = Selection.of(marginal, marginal.score, start.chosen, precision)
        active, earlier_size = selection.active, gains.class_size
        gains = gains.learned(marginal, is_fitted, active, selection.values)
        if (abs(gains.class_size - earlier_size) <= SETTLED_SHARE * earlier_size).all():
            break
    return marginal, selection, gains


def _dispersion(start: Start, terms: Terms, multipliers: Floats, diagonal: Floats, noise: Noise) -> float:
    """The score's variance over J: a sandwich estimate (Huber, 1967), clustered by hour and pooled over parameters.

    Readings a second apart share their errors. Until there are hours enough to show otherwise, an hour counts as one.
    """
    scans = start.scans
    least = len(scans) / scans.n_hour if scans.n_hour < HOURS_TO_JUDGE else 1.0
    seen = np.flatnonzero((diagonal > 1) & start.unknowns.is_common)
    if not len(seen):
        return least
    seen = seen[:: -(-len(seen) // POOLED)]
    first_scans = np.searchsorted(scans.hour, np.arange(scans.n_hour))
    hourly = np.add.reduceat(terms.of_entries(seen).scores(multipliers), first_scans)
    hourly -= hourly.mean(axis=0)
    variance = (hourly**2).sum(axis=0) * statistics.serial_inflation(hourly)

    # An outlier counts for less the further out it lies, which flattens the score's slope by twice its weight.
    robustness = noise.robustness[:, scans.equations.metered]
    of_outliers = robustness.sum(where=robustness < 1, dtype=float)
    slope = max(1 - 2 * of_outliers / robustness.sum(dtype=float), 0.5)
    return max(least, float(np.median(variance / diagonal[seen])) / slope**2)
