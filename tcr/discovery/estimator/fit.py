"""Gauss-Newton on the parameters, choosing the wrong ones and learning the noise and the gains anew at every step."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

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
from tcr.discovery.estimator.selection import Rules, Selection, select
from tcr.discovery.estimator.states import Projection, Projections, States, estimate_states, power_flows, project
from tcr.discovery.estimator.unknowns import Terms, Unknowns
from tcr.progress import report

# A fit usually settles in five steps. One that has not by now is kept as it is, and what it misses is misfit.
MOST_STEPS = 10
# One step changes a parameter by at most this factor, which is about as far as a linearisation holds.
LARGEST_FACTOR = 3.0
# No line conducts without limit. What would need less than this share of its impedance is left as misfit.
LEAST_RATIO = 0.05
# A line that is open for most of the history is driven past the first ratio, and stopped at the second.
GROSS_RATIO, LARGEST_RATIO = 2.5, 30.0
# A step that leaves this many times the loss is cut to a third, at most so often.
WORSE_FACTOR, MOST_CUTS = 1.3, 3
# Settled: no noise has moved by over this share. Weights that are off by 30% cost an estimate little precision.
SETTLED_SHARE = 0.3
# The noise of an exact meter falls by about a third at every step, for ever. Only a steeper fall is waited for.
FADING_FACTOR = 0.5
# So many meters may go to and fro for ever between their stated noise and a learned one.
RESTLESS_SHARE = 0.02
# A linearisation misses about this share of the chi-square of a long step, so no lesser fault is believed until later.
# The many kinds that are seldom wrong could together mimic anything, so they wait until they are among the largest.
LINEARISATION_SHARE, RARE_SHARE = 0.15, 0.3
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

    def afresh(self, scans: Scans | None = None, near: States | None = None) -> Start | None:
        """From the nominal model again, on these scans. The inputs keep their noise."""
        start = Start.nominal(scans or self.scans, self.unknowns, self.chosen, near or self.states)
        if start is not None:
            inputs = start.scans.equations.inputs
            is_stated = np.isfinite(start.scans.stated_sigma)
            start.noise.sigma[inputs] = np.where(is_stated, start.noise.sigma, self.noise.sigma)[inputs]
        return start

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
    that the step began with. A fit `is_stuck` if its parameters solve no scan, so that its states are old ones.
    """

    left: Annotated[Floats, "n_scan n_reading"]
    input_error: Annotated[Floats, "n_state"]
    terms: Terms
    marginal: Marginal
    dispersion: float
    selection: Selection
    next_gains: Gains
    earlier_sigma: Annotated[Floats, "n_reading"]
    is_stuck: bool

    def next_start(self) -> Start:
        """At the estimate, as far as one step may go."""
        return self.changed(departure=self._next_departure(), gains=self.next_gains)

    def with_exact_rivals(self) -> Fit:
        """With the same faults, and the exact information of every entry that has lost much of it to them."""
        marginal, selection = self.marginal, self.selection
        return replace(self, selection=Selection.of(marginal, marginal.score, selection.active, selection.prior))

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
        ratio = self.unknowns.ratio(self.estimate)[self.unknowns.is_common | self.unknowns.is_gain]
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
        longest = (LARGEST_FACTOR - 1) * np.maximum(abs(self.departure), 1)
        estimate = np.clip(estimate, self.departure - longest, self.departure + longest)
        now, wanted = unknowns.ratio(self.departure), unknowns.ratio(estimate)
        lowest = np.maximum(now / LARGEST_FACTOR, LEAST_RATIO)
        highest = np.minimum(now * LARGEST_FACTOR, LARGEST_RATIO)
        ratio = np.clip(wanted, lowest, highest)
        return np.where((estimate == 0) | (ratio == wanted), estimate, (ratio - 1) / unknowns.scale)

    def _faults_have_settled(self) -> bool:
        """The step is within a standard error, jointly: lines that look alike have a narrow one only together."""
        step = self._next_departure() - self.departure
        # A reversed meter's noise has grown to twice its reading, which makes any step of its gain look short.
        is_reversed = self.unknowns.is_gain & (self.estimate < -1)
        if (abs(step[is_reversed]) > prior.LARGEST_SMALL).any():
            return False
        moving = np.flatnonzero(step)
        precision = self.marginal.rows(moving)[:, moving] + np.diag(self.selection.prior[moving])
        return bool(step[moving] @ precision @ step[moving] <= len(self.selection.active))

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
        is_moving = (change > SETTLED_SHARE).sum() + (of_meters < np.log(FADING_FACTOR)).sum() > RESTLESS_SHARE * len(
            change
        )
        return bool(not is_moving and abs(np.median(of_meters)) < SETTLED_SHARE / 3)


def fit_parameters(start: Start, most_steps: int = MOST_STEPS, *, until_bent: bool = False) -> Fit:
    """Step from `start` until neither the parameters nor the noise move, for `most_steps`, or `until_bent`."""
    is_reweighted = not (start.departure.any() or start.noise.inputs_are_exact(start.scans))
    if is_reweighted:
        # Power flows blame a bad input on the meters around it. A first step on such weights would lead far astray.
        estimated = _estimated(start)
        start = start.changed(states=estimated.states, noise=estimated.learned)
    fit = _linearised(start, _estimated(start))
    last_step = 0 * start.departure
    for number in range(most_steps):
        # The weights are a step behind, so after the first step they still hold the faults.
        has_nominal_weights = is_reweighted and number == 1
        if (fit.has_settled and not has_nominal_weights) or (until_bent and fit.is_bent):
            break
        report(f"fitting {len(fit.scans)} scans, step {number + 1}")
        here, there = fit.changed(), fit.next_start()
        # The old step's arrays would double the memory of the next.
        del fit
        # An entry that turns back has overshot.
        step = there.departure - here.departure
        has_turned = (step * last_step < 0) & (there.departure != 0)
        there, last_step = there.changed(departure=there.departure - has_turned * step / 2), step
        fit = _linearised(*_step_towards(here, there))
    return fit


def _step_towards(here: Start, there: Start) -> tuple[Start, _Estimated]:
    """`there`, or part or none of the way if the readings fit far worse there, or many scans have no power flow."""
    sigma = np.sqrt(here.noise.variance(here.scans))
    sigma[sigma == 0] = np.inf

    def loss(states: States) -> float:
        return float(np.nansum(statistics.robust_loss(states.residual / sigma)))

    bound, n_solved = WORSE_FACTOR * loss(here.states), here.states.solved.sum()
    for _ in range(1 + MOST_CUTS):
        estimated = _estimated(there)
        is_solved = estimated.states is not there.states and estimated.states.solved.sum() * WORSE_FACTOR > n_solved
        if is_solved and loss(estimated.states) <= bound:
            return there, estimated
        departure = here.departure + (there.departure - here.departure) / 3
        error = here.gains.error + (there.gains.error - here.gains.error) / 3
        there = there.changed(departure=departure, gains=replace(there.gains, error=error))
    return here, _estimated(here)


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


def _linearised(start: Start, estimated: _Estimated) -> Fit:
    scans, unknowns = start.scans, start.unknowns
    states, weighting, learned, real, input_error = estimated
    terms = unknowns.terms(scans, start.past, states.state, start.noise.sigma > 0)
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
        earlier_sigma=start.noise.sigma,
        is_stuck=states is start.states,
    )


class _Estimated(NamedTuple):
    """The states, the noise that weights their residuals, the noise that those show, and their projection."""

    states: States
    weighting: Noise
    learned: Noise
    projection: Projection
    input_error: Annotated[Floats, "n_state"]


def _estimated(start: Start) -> _Estimated:
    scans, past = start.scans, start.past
    noise = replace(start.noise, gain_bias=start.gains.unfitted_bias(scans, start.noise.sigma > 0))
    projections = None if noise.inputs_are_exact(scans) else Projections(scans, noise, simulate=True)
    states = estimate_states(scans, past, noise, start.states, projections)
    if not states.solved.any():
        # No step leads on from here, and the fit ends with the states that it had.
        return _Estimated(start.states, noise, noise, project(scans, past, noise, start.states).real, scans.guess_sigma)
    if projections is None:
        noise = learned = noise.learned_from_power_flows(scans, states.residual)
        projections = project(scans, past, noise, states)
    else:
        learned = noise.learned_from_estimates(scans, projections.real.left, projections.simulated.left)
    return _Estimated(states, noise, learned, projections.real, projections.input_error())


def _selected(
    start: Start, information: Information, score: Floats, dispersion: float, gains: Gains
) -> tuple[Marginal, Selection, Gains]:
    """The faults given the size of the gains, and that size given the faults, in turn."""
    unknowns = start.unknowns
    active: Ints = np.flatnonzero(start.departure)
    precision, price = prior.fault_precision(start.departure), prior.prices(unknowns)
    price[unknowns.of_devices(start.scans.devices_free_at_the_end)] = np.inf
    # A line that carries next to nothing has next to no slope, and would seem to lose nothing by being dropped.
    is_kept = unknowns.ratio(start.departure) > GROSS_RATIO
    least_share = np.where(unknowns.is_common, LINEARISATION_SHARE, RARE_SHARE)
    for _ in range(GAIN_ROUNDS):
        is_fitted = gains.is_fitted(start.noise.sigma > 0)
        marginal = Marginal(information, score, dispersion, gains.priority[is_fitted], gains.size[is_fitted])
        if start.chosen is None:
            least_fall = least_share * _largest_fall(start.departure, marginal, precision)
            rules = Rules(price, least_fall, is_kept, unknowns.is_common)
            selection = select(marginal, marginal.score, active, precision, rules)
        else:
            selection = Selection.of(marginal, marginal.score, start.chosen, precision)
        active, earlier_size = selection.active, gains.class_size
        gains = gains.learned(marginal, is_fitted, active, selection.values)
        if (abs(gains.class_size - earlier_size) <= SETTLED_SHARE * earlier_size).all():
            break
    return marginal, selection, gains


def _largest_fall(departure: Floats, marginal: Marginal, precision: Floats) -> float:
    """The most chi-square that a step of one entry from here could gain."""
    moved = np.flatnonzero(departure)
    score = marginal.score - departure[moved] @ marginal.rows(moved) - precision * departure
    return float((score**2 / (marginal.diagonal + precision)).max())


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
