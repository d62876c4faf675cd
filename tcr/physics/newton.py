"""Newton's method for the AC power flow, for many hours at once. `jacobian.py` states the equations.

Everything here is in per unit.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.physics.circuit import Circuit, Shifts, times_each
from tcr.physics.dc import DcFlow
from tcr.physics.factor import Factor
from tcr.physics.jacobian import factorise, free_places, power_slopes
from tcr.physics.slack import Headroom, Slack

# 0.1 W on a base of 100 MVA: far below any tolerance on a limit.
TOLERANCE_PU = 1e-9
# Newton's method converges in about five steps, and in a dozen at the nose of the voltage curve.
NEWTON_STEPS = 20
# Past the nose it wanders. It may take this many steps in a row that are no better than an earlier one.
IDLE_STEPS = 4
# A fixed Jacobian gains a steady factor each step. An hour that gains under two a step is worth its own factorisation.
CHORD_STEPS = 40
# The first steps with a fixed Jacobian may overshoot. After them, an error that doubles is diverging.
OVERSHOOT_STEPS, OVERSHOOT, DIVERGING = 3, 100.0, 2.0
# Enough to settle the losses of PGLib's case13659, whose reference hangs on one weak line.
SHARED_STEPS = 4
# No grid has a mismatch of this size, so the iteration has run away.
RUNAWAY_PU = 1e6
# Below this a solution lies on the lower branch of the nose curve, where no grid runs.
COLLAPSED_PU = 0.4


@dataclass(frozen=True, eq=False)
class Hours:
    """What is given: each bus's injected `power`, and the `setpoint` of its voltage where that is `held`."""

    power: Annotated[Complexes, "n_hour n_bus"]
    setpoint: Annotated[Floats, "n_hour n_bus"]
    held: Annotated[Bools, "n_hour n_bus"]
    shifts: Shifts
    headroom: Headroom | None = None

    def __getitem__(self, hours: Ints | Bools) -> Hours:
        headroom = None if self.headroom is None else self.headroom.in_hours(hours)
        shifts = self.shifts.in_hours(hours)
        return Hours(self.power[hours], self.setpoint[hours], self.held[hours], shifts, headroom)


def at_setpoints(voltage: Complexes, setpoint: Floats, held: Bools) -> Complexes:
    return voltage * np.where(held, setpoint / abs(voltage), 1.0)


def stepped(voltage: Annotated[Complexes, "... n_bus"], step: Annotated[Floats, "... n_place"]) -> Complexes:
    """The voltages with the step taken off their angles and magnitudes."""
    n_bus = voltage.shape[-1]
    angle_step = step[..., :n_bus]
    magnitude_step = step[..., n_bus:]
    scale = 1 - magnitude_step / abs(voltage)
    factor = np.empty(voltage.shape, complex)
    factor.real = scale * np.cos(angle_step)
    factor.imag = -scale * np.sin(angle_step)
    return voltage * factor


def is_improving(error: Floats, least_error: Floats, n_step: int) -> Bools:
    """Whether steps on a fixed Jacobian are worth going on with, given the least error that they have had."""
    allowed = OVERSHOOT if n_step < OVERSHOOT_STEPS else DIVERGING
    return error < allowed * least_error


class Newton:
    """The solver of one network."""

    def __init__(self, network: Network, circuit: Circuit, slack: Slack) -> None:
        self._network = network
        self._circuit = circuit
        self._slack = slack

        # Beside a near-zero impedance, rounding alone exceeds the tolerance, so there it is widened.
        rounding = 10 * np.finfo(float).eps * circuit.summed_admittance
        q_tolerance = np.maximum(rounding, TOLERANCE_PU)
        # The slack is a sum over its island, so the buses that take it also take that sum's error.
        island_tolerance = slack.island_of_buses @ q_tolerance
        p_tolerance = q_tolerance + slack.bus_share * island_tolerance[network.island]
        self._tolerance = np.concatenate([p_tolerance, q_tolerance])

    def solve(self, hours: Hours, guess: Annotated[Complexes, "n_hour n_bus"]) -> Complexes:
        """The voltages, NaN in an hour that has no solution. `guess` is NaN in an hour that has none."""
        voltage = np.full(hours.power.shape, np.nan, complex)
        pending = np.flatnonzero(np.isfinite(hours.power).all(axis=1))
        with np.errstate(all="ignore"):
            while len(pending):
                first, pending = pending[:1], pending[1:]
                solution = self._solve_alone(hours[first], guess[first])
                if solution is None:
                    continue
                voltage[first], factor = solution

                # Hours resemble each other, so one hour's Jacobian serves most of those that hold the same buses.
                alike = pending[(hours.held[pending] == hours.held[first]).all(axis=1)]
                if len(alike):
                    start = np.where(np.isfinite(guess[alike]), guess[alike], voltage[first])
                    voltage[alike] = self._chord(hours[alike], start, factor)
                    pending = pending[np.isnan(voltage[pending, 0])]
        return voltage

    def error(self, mismatch: Annotated[Floats, "... n_place"]) -> Floats:
        """The largest mismatch of each flow, in tolerances."""
        return np.asarray((abs(mismatch) / self._tolerance).max(axis=-1))

    def is_operable(
        self,
        voltage: Annotated[Complexes, "... n_hour n_bus"],
        shifts: Shifts,
        is_closed: Annotated[Bools, "... n_line"],
    ) -> Bools:
        """The equations have other roots too: with a collapsed voltage, or with over 90° across a closed line."""
        from_voltage, to_voltage = self._circuit.ends(voltage)
        across = from_voltage * to_voltage.conj() * self._unshift
        across[..., shifts.lines] *= shifts.rotation.conj()
        is_out_of_step = ((across.real <= 0) & is_closed).any(axis=-1)
        return np.asarray(~is_out_of_step & (abs(voltage).min(axis=-1) > COLLAPSED_PU))

    def _solve_alone(self, hour: Hours, guess: Complexes) -> tuple[Complexes, Factor] | None:
        """One hour's voltages, with the factors of its Jacobian near them."""
        for start in self._starts(hour, guess):
            if solution := self._newton(hour, start):
                return solution
        return None

    def _newton(self, hour: Hours, voltage: Complexes) -> tuple[Complexes, Factor] | None:
        voltage = at_setpoints(voltage, hour.setpoint, hour.held)
        factor = None
        errors = []
        for n_step in range(NEWTON_STEPS):
            mismatch = self._mismatch(hour, voltage)
            errors.append(self.error(mismatch)[0])
            is_wandering = n_step - np.argmin(errors) > IDLE_STEPS
            if is_wandering or not (abs(mismatch) < RUNAWAY_PU).all():
                return None
            if factor is not None and errors[-1] < 1:
                is_operable = self.is_operable(voltage, hour.shifts, self._network.live)
                return (voltage, factor) if is_operable[0] else None
            try:
                factor = self._factorise(hour, voltage)
            except RuntimeError:
                return None
            voltage = self._step(hour, voltage, factor, mismatch)
        return None

    def _chord(self, hours: Hours, voltage: Complexes, factor: Factor) -> Complexes:
        """Many hours with one fixed Jacobian. An hour that stops improving is left as NaN."""
        solved = np.full(voltage.shape, np.nan, complex)
        shifts = hours.shifts
        rows = np.arange(len(voltage))
        least_error = np.full(len(rows), np.inf)
        voltage = at_setpoints(voltage, hours.setpoint, hours.held)
        for n_step in range(CHORD_STEPS):
            mismatch = self._mismatch(hours, voltage)
            error = self.error(mismatch)
            is_done = error < 1
            solved[rows[is_done]] = voltage[is_done]
            goes_on = ~is_done & is_improving(error, least_error, n_step)
            if not goes_on.any():
                break
            least_error = np.minimum(least_error, error)
            if not goes_on.all():
                hours, rows, least_error = hours[goes_on], rows[goes_on], least_error[goes_on]
                voltage, mismatch = voltage[goes_on], mismatch[goes_on]
            voltage = self._step(hours, voltage, factor, mismatch)
        solved[~self.is_operable(solved, shifts, self._network.live)] = np.nan
        return solved

    def _mismatch(self, hours: Hours, voltage: Complexes) -> Annotated[Floats, "n_hour n_place"]:
        """ΔP and ΔQ. The slack and a held bus's Mvar are not kept between steps, but found afresh here."""
        base_mva = self._network.base_mva
        excess = self._circuit.injections(voltage, hours.shifts) - hours.power
        slack_mw = times_each(self._slack.island_of_buses, excess.real) * base_mva
        p_mismatch = excess.real - self._slack.by_bus(slack_mw, hours.headroom) / base_mva
        q_mismatch = np.where(hours.held, 0.0, excess.imag)
        return np.hstack([p_mismatch, q_mismatch])

    def _factorise(self, hour: Hours, voltage: Complexes) -> Factor:
        slopes = power_slopes(self._circuit, self._circuit.ports(hour.shifts), voltage)
        return factorise(self._network, slopes, hour.held, self._slack.bus_share)

    def _step(self, hours: Hours, voltage: Complexes, factor: Factor, mismatch: Floats) -> Complexes:
        step = factor.solve(mismatch.T).T
        return stepped(voltage, step * free_places(self._network, hours.held))

    def _starts(self, hour: Hours, guess: Complexes) -> Iterator[Complexes]:
        """The guess, then DC angles, then those after the losses have been shared out."""
        yield guess
        network, island = self._network, self._network.island
        magnitude = np.where(hour.held, hour.setpoint, 1.0)
        injection_mw = (hour.power[0].real - self._circuit.shunt.real) * network.base_mva
        surplus_mw = np.bincount(island, injection_mw)[island]

        def dc_voltage(share: Floats) -> Complexes:
            balanced_mw = injection_mw - share * surplus_mw
            angle = np.zeros(len(share)) if self._dc is None else self._dc.angles(balanced_mw)
            return magnitude * np.exp(1j * angle)

        yield dc_voltage(self._slack.bus_share)
        equal_share = 1 / np.bincount(island)[island]
        with suppress(RuntimeError):
            yield self._with_shared_losses(hour, dc_voltage(equal_share))

    def _with_shared_losses(self, hour: Hours, voltage: Complexes) -> Complexes:
        """Newton steps in which all buses share the losses, by as much as keeps each island's mean angle still.

        A weakly tied reference bus cannot carry the error that the first steps make in a large grid's losses.
        """
        others = self._network.others
        island = self._network.island[others]
        at_every_bus = np.zeros(2 * voltage.size)
        at_every_bus[others] = 1.0
        for _ in range(SHARED_STEPS):
            factor = self._factorise(hour, voltage)
            mismatch = self._mismatch(hour, voltage)
            angle_by_mismatch = factor.solve(mismatch[0])[others]
            angle_by_share = factor.solve(at_every_bus)[others]
            share = np.bincount(island, angle_by_mismatch) / np.bincount(island, angle_by_share)
            mismatch[0, others] -= share[island]
            voltage = self._step(hour, voltage, factor, mismatch)
        return voltage

    @cached_property
    def _dc(self) -> DcFlow | None:
        """None where a line has no reactance, as on some feeders."""
        x_pu = self._circuit.lines["x_pu"][self._network.live]
        return DcFlow(self._network) if x_pu.all() else None

    @cached_property
    def _unshift(self) -> Annotated[Complexes, "n_line"]:
        return np.exp(-1j * np.radians(self._circuit.lines["shift_deg"]))
