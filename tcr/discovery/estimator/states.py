"""State estimation at given parameters: every scan's state, and what its readings leave unexplained."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator import batches
from tcr.discovery.estimator.batches import Batch
from tcr.discovery.estimator.linearisation import ByReading, Linearisation, Weights
from tcr.discovery.estimator.noise import Noise
from tcr.discovery.estimator.past import PastNetwork, Rows
from tcr.discovery.estimator.scans import Scans, extended
from tcr.physics.ac import AcFlow
from tcr.threads import each

# A scan is solved once a step moves no meter by more than this share of its noise. The next would be a tenth of that.
SETTLED_SHARE = 0.2
# Before any noise is known, this stands in for that share: a hundredth of a good voltage meter's.
SETTLED_PU = 1e-5
# The steps on each of the first factorisations. The first is at a rough start, and the others near the solution.
FIRST_STEPS = (5, 8, 8)
# Then Newton's method gets this many. It needs about five, and twice that near collapse.
NEWTON_STEPS = 12
# A longer step in any angle, in radians, is cut to this. Beyond it the sine's slope is too far off to lead anywhere.
LONGEST_STEP = 0.5
# The AC flow starts from one solved scan, and gives up on finding one after this many.
FIRST_TRIES = 5


@dataclass(frozen=True, eq=False)
class States:
    """Each scan's `state`, and its `residual` z - h(x), which is NaN for a gap or an unsolved scan."""

    state: Annotated[Floats, "n_scan n_state"]
    residual: Annotated[Floats, "n_scan n_reading"]
    solved: Annotated[Bools, "n_scan"]

    def take(self, rows: Rows) -> States:
        return States(self.state[rows], self.residual[rows], self.solved[rows])

    def with_rows(self, rows: Rows, others: States) -> States:
        merged = States(self.state.copy(), self.residual.copy(), self.solved.copy())
        merged.state[rows], merged.residual[rows], merged.solved[rows] = others.state, others.residual, others.solved
        return merged

    def with_solved(self, others: States) -> States:
        """With the states of `others` in the scans that those solve."""
        return self.with_rows(others.solved, others.take(others.solved))

    def with_devices(self, count: int) -> States:
        return States(extended(self.state, count, 0), extended(self.residual, count, 0), self.solved)


class Projection(NamedTuple):
    """What is `left` of some residuals once the states are eliminated, and the sources' Lagrange multipliers."""

    left: Annotated[Floats, "n_scan n_reading"]
    multipliers: Annotated[Floats, "n_scan n_source"]


class Projections:
    """The `real` residuals and some `simulated` ones, projected with the weights that suit a sum over all scans."""

    def __init__(self, scans: Scans, noise: Noise, *, simulate: bool) -> None:
        self._scans, self._noise = scans, noise
        self._errors = noise.simulate(scans) if simulate else None
        self.real = self._empty()
        self.simulated = self._empty() if simulate else self.real

    def fill(self, linear: Linearisation, members: Batch, residual: ByReading) -> None:
        linear = linear.reweighted(_weights(self._scans, self._noise, members, pooled=True))
        is_gap = np.isnan(residual)
        pairs = [(self.real, residual)]
        if self._errors is not None:
            pairs.append((self.simulated, self._errors[members]))
        for result, errors in pairs:
            errors[is_gap] = 0
            left, multipliers = linear.project(errors)
            left[is_gap] = np.nan
            result.left[members], result.multipliers[members] = left, linear.on_sources(multipliers)

    def input_error(self) -> Annotated[Floats, "n_state"]:
        """The rms of what each input's estimate keeps of the simulated errors."""
        inputs = self._scans.equations.inputs
        if self._errors is None:
            return np.zeros(self._scans.equations.n_state)
        return np.sqrt(statistics.mean((self._errors[:, inputs] - self.simulated.left[:, inputs]) ** 2))

    def _empty(self) -> Projection:
        scans = self._scans
        return Projection(np.full(scans.value.shape, np.nan), np.zeros((len(scans), scans.equations.n_source)))


def power_flows(scans: Scans, past: PastNetwork, start: States | None = None) -> States:
    """Each scan's power flow from its inputs as they stand, and the meters' residuals against it."""
    return estimate_states(scans, past, None, start or _first_states(scans))


def estimate_states(
    scans: Scans, past: PastNetwork, noise: Noise | None, start: States, projections: Projections | None = None
) -> States:
    """Minimise each scan's weighted squares from `start`. With no `noise`, inputs are exact.

    `projections` are filled on the way, while each factorisation is at hand.
    """
    states = States(start.state.copy(), np.full(scans.value.shape, np.nan), np.zeros(len(scans), bool))
    solver = _Solver(scans, past, noise, states, projections)
    solver.run()
    if states.solved.any() and not states.solved.all():
        # A scan's start may lie beyond the nose of another model's voltage curve. A solved scan's does not.
        states.state[:] = states.state[_nearest_solved(scans, states.solved)]
        solver.run()
    return states


def project(
    scans: Scans,
    past: PastNetwork,
    noise: Noise,
    states: States,
    *,
    simulate: bool = False,
    less: Annotated[Floats, "n_scan n_source"] | None = None,
) -> Projections:
    """Eliminate the states from the residuals of the solved scans, once what the sources `less` add is taken off."""
    projections = Projections(scans, noise, simulate=simulate)

    def work(members: Batch) -> None:
        linear = linearise(scans, past, noise, states, members, pooled=True)
        residual = states.residual[members]
        projections.fill(linear, members, residual if less is None else residual - linear.read_sources(less[members]))

    list(each(work, _batches(scans, noise, np.flatnonzero(states.solved))))
    return projections


def linearise(
    scans: Scans, past: PastNetwork, noise: Noise | None, states: States, members: Batch, *, pooled: bool
) -> Linearisation:
    """Each group at the state and on the network of its middle member."""
    middle = members[:, members.shape[1] // 2]
    jacobian = scans.equations.jacobian(past.take(middle), states.state[middle], scans.targets(middle).pinned)
    return Linearisation(scans.equations, jacobian, _weights(scans, noise, members, pooled=pooled))


def _weights(scans: Scans, noise: Noise | None, members: Batch, *, pooled: bool) -> Weights:
    equations, (n_group, n_member) = scans.equations, members.shape
    if noise is None:
        return Weights(np.zeros((n_group, 1, equations.n_meter)), np.zeros((n_group, equations.n_state)))
    of_meters, input_variance = noise.weights(scans, members.ravel(), pooled=pooled)
    input_variance = input_variance[::n_member] * ~scans.targets(members[:, 0]).given
    return Weights(of_meters.reshape(n_group, n_member, -1), input_variance)


def _batches(scans: Scans, noise: Noise | None, rows: Ints) -> list[Batch]:
    """A scan needs its own Jacobian if its weights bear on its state, or if a current meter turns with the flow."""
    equations, is_alone = scans.equations, np.zeros(len(rows), bool)
    if noise is not None:
        is_alone |= scans.guessed[rows][:, scans.guess_sigma > 0].any(axis=1)
        is_alone |= noise.sigma[equations.inputs].any() or (equations.meters.kind == "current_a").any()
    return batches.alone(scans, rows[is_alone]) + batches.shared(scans, rows[~is_alone])


@dataclass(frozen=True, eq=False)
class _Solver:
    """Gauss-Newton on the scans that `states` has as unsolved. Batches write to rows of their own."""

    scans: Scans
    past: PastNetwork
    noise: Noise | None
    states: States
    projections: Projections | None

    def run(self) -> None:
        """Several steps on each factorisation, and then from the start again with one for every step."""
        scans, states, start = self.scans, self.states, self.states.state.copy()
        with_few_factorisations = FIRST_STEPS, partial(_batches, scans, self.noise)
        by_newton = (1,) * NEWTON_STEPS, partial(batches.alone, scans)
        for rounds, batches_of in (with_few_factorisations, by_newton):
            for steps in rounds:
                pending = np.flatnonzero(~states.solved)
                pending = pending[scans.equations.is_operable(self.past.take(pending), states.state[pending])]
                if not len(pending):
                    break
                list(each(partial(self._advance, steps=steps), batches_of(pending)))
            states.state[~states.solved] = start[~states.solved]

    def _advance(self, members: Batch, steps: int) -> None:
        equations, states, rows = self.scans.equations, self.states, members.ravel()
        value, pinned, given = self.scans.targets(rows)
        state, past, is_gap = states.state[rows], self.past.take(rows), np.isnan(value)
        tolerance = SETTLED_PU if self.noise is None else SETTLED_SHARE * self.noise.sigma[equations.metered]
        has_one_jacobian = all(len(self.past.columns[column]) == 1 for column in ("x_pu", "tap"))
        is_linear = has_one_jacobian and not (equations.has_voltages or equations.devices)

        # A singular Jacobian leaves its scans unsolved, as a diverging step does.
        with np.errstate(all="ignore"), suppress(RuntimeError):
            linear = linearise(self.scans, self.past, self.noise, states, members, pooled=False)
            for _ in range(steps):
                residual = value - equations.read(past, state, pinned)
                residual[is_gap] = 0
                step, left = (part.reshape(len(rows), -1) for part in linear.step(residual.reshape(*members.shape, -1)))
                if equations.has_losses or equations.devices:
                    step /= np.maximum(abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
                state += step
                is_settled = np.full(len(rows), is_linear)
                if not is_linear:
                    is_settled[:] = (abs(residual - left)[:, equations.metered] < tolerance).all(axis=1)
                if is_settled.all():
                    break

            is_settled &= equations.is_operable(past, state)
            left[is_gap | ~is_settled[:, None]] = np.nan
            left[:, equations.inputs][given] = np.nan
            states.state[rows], states.residual[rows], states.solved[rows] = state, left, is_settled
            if self.projections is not None and is_settled.any():
                self.projections.fill(linear, members, states.residual[members])


def _nearest_solved(scans: Scans, solved: Bools) -> Annotated[Ints, "n_scan"]:
    """Each scan itself if it is solved, or else the solved one of the next higher load."""
    rows = np.flatnonzero(solved)
    rows = rows[np.argsort(scans.total_injection[rows], kind="stable")]
    place = np.searchsorted(scans.total_injection[rows], scans.total_injection).clip(max=len(rows) - 1)
    return np.where(solved, np.arange(len(scans)), rows[place])


def _first_states(scans: Scans) -> States:
    """A flat start, or in AC the power flow of one scan of middling load."""
    equations = scans.equations
    state = np.zeros(equations.n_state)
    state[equations.voltages] = 1.0
    by_load = np.argsort(scans.total_injection, kind="stable")
    middle_first = np.roll(by_load, len(scans) // 2)
    tries = middle_first[:: max(len(scans) // FIRST_TRIES, 1)][:FIRST_TRIES]
    for row in tries if equations.has_losses else ():
        voltage = _ac_voltages(scans, row)
        if np.isfinite(voltage).all():
            state[equations.angles][: len(voltage)] = np.angle(voltage)
            state[equations.voltages][: len(voltage)] = abs(voltage)
            break
    return States(np.tile(state, (len(scans), 1)), scans.value, np.zeros(len(scans), bool))


def _ac_voltages(scans: Scans, row: int) -> np.ndarray:
    """One scan's bus voltages, by the repair's power flow, which finds a start of its own."""
    equations, network, past = scans.equations, scans.network, scans.logged.take(np.array([row]))
    real = np.s_[: len(network.buses)]
    ends = {"from_bus": network.buses.index[past.from_bus[0]], "to_bus": network.buses.index[past.to_bus[0]]}
    columns = {column: values[0] for column, values in past.lines().items()}
    network = replace(network, lines=network.lines.assign(in_service=past.closed[0], **ends, **columns), changes=None)

    inputs_mva = scans.value[row, equations.inputs] * network.base_mva
    held = equations.held[real]
    injection_mw, injection_mvar = inputs_mva[equations.angles][real], inputs_mva[equations.voltages][real] * ~held
    return AcFlow(network, hold_voltages=held).solve(injection_mw[None], injection_mvar[None]).voltage[0]
