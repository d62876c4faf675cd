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
from scipy.sparse.linalg import SuperLU, splu

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.network import Network
from tcr.physics.circuit import Circuit
from tcr.physics.dc import DcFlow
from tcr.physics.jacobian import Jacobian
from tcr.physics.slack import Headroom, Slack

# 0.1 W on a base of 100 MVA: far below any tolerance on a limit.
TOLERANCE_PU = 1e-9
# Newton's method converges in about five steps, and in a dozen at the nose of the voltage curve.
NEWTON_STEPS = 20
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
    """What is given: each bus's injected `power` and `setpoint` voltage, and the `turn` of the lines `turned`."""

    power: Annotated[Complexes, "n_bus n_hour"]
    setpoint: Annotated[Floats, "n_bus n_hour"]
    turned: Annotated[Ints, "n_turned"]
    turn: Annotated[Complexes, "n_turned n_hour"]
    headroom: Headroom | None = None

    def __getitem__(self, hours: Ints | Bools) -> Hours:
        headroom = None if self.headroom is None else self.headroom.in_hours(hours)
        return Hours(self.power[:, hours], self.setpoint[:, hours], self.turned, self.turn[:, hours], headroom)


class Newton:
    """The solver for one choice of the buses that hold their voltage. Voltages are buses by hours."""

    def __init__(self, network: Network, circuit: Circuit, held: Annotated[Bools, "n_bus"], slack: Slack) -> None:
        self._network, self._circuit, self._held, self._slack = network, circuit, held, slack
        self.jacobian = Jacobian(network, circuit, held, slack.bus_share)
        self._pq_buses = self.jacobian.pq_buses

        # Beside a near-zero impedance, rounding alone exceeds the tolerance, so there it is widened.
        terms = self.jacobian.terms
        rounding = 10 * np.finfo(float).eps * np.bincount(terms.at, abs(terms.admittance))
        tolerance = np.maximum(rounding, TOLERANCE_PU)
        # The slack is a sum over its island, so the buses that take it also take that sum's error.
        island_tolerance = slack.island_of_buses @ tolerance
        p_tolerance = tolerance + slack.bus_share * island_tolerance[network.island]
        self._tolerance = np.concatenate([p_tolerance, tolerance[self._pq_buses]])[:, None]

    def solve(self, hours: Hours, guess: Complexes) -> Complexes:
        """The voltages, NaN in an hour that has no solution. `guess` is NaN in an hour that has none."""
        voltage = np.full(hours.power.shape, np.nan, complex)
        pending = np.flatnonzero(np.isfinite(hours.power).all(axis=0))
        with np.errstate(all="ignore"):
            # Hours resemble each other, so one hour's Jacobian serves most of the rest without a new factorisation.
            while len(pending):
                first, pending = pending[:1], pending[1:]
                solution = self._solve_alone(hours[first], guess[:, first])
                if solution is None:
                    continue
                voltage[:, first], factor = solution
                if len(pending):
                    near = np.where(np.isfinite(guess[:, pending]), guess[:, pending], voltage[:, first])
                    voltage[:, pending] = self._chord(hours[pending], near, factor)
                    pending = pending[np.isnan(voltage[0, pending])]
        return voltage

    def _solve_alone(self, hour: Hours, guess: Complexes) -> tuple[Complexes, SuperLU] | None:
        """One hour's voltages, with the factors of its Jacobian near them."""
        for start in self._starts(hour, guess):
            if solution := self._newton(hour, start):
                return solution
        return None

    def _newton(self, hour: Hours, voltage: Complexes) -> tuple[Complexes, SuperLU] | None:
        voltage, factor = self._at_setpoints(hour, voltage), None
        for _ in range(NEWTON_STEPS):
            mismatch = self._mismatch(hour, voltage)
            if not (abs(mismatch) < RUNAWAY_PU).all():
                return None
            if factor is not None and self._error(mismatch)[0] < 1:
                return (voltage, factor) if self._operable(hour, voltage)[0] else None
            try:
                factor = self._factorise(hour, voltage)
            except RuntimeError:
                return None
            voltage = self._step(voltage, factor, mismatch)
        return None

    def _chord(self, hours: Hours, voltage: Complexes, factor: SuperLU) -> Complexes:
        """Many hours with one fixed Jacobian. An hour that stops improving is left as NaN."""
        solved = np.full(voltage.shape, np.nan, complex)
        places = np.arange(voltage.shape[1])
        least_error = np.full(len(places), np.inf)
        voltage = self._at_setpoints(hours, voltage)
        for step in range(CHORD_STEPS):
            mismatch = self._mismatch(hours, voltage)
            error = self._error(mismatch)
            done = error < 1
            if done.any():
                sound = np.flatnonzero(done)[self._operable(hours[done], voltage[:, done])]
                solved[:, places[sound]] = voltage[:, sound]
            allowed = OVERSHOOT if step < OVERSHOOT_STEPS else DIVERGING
            going = ~done & (error < allowed * least_error)
            if not going.any():
                break
            least_error = np.minimum(least_error, error)
            if not going.all():
                hours, places, least_error = hours[going], places[going], least_error[going]
                voltage, mismatch = voltage[:, going], mismatch[:, going]
            voltage = self._step(voltage, factor, mismatch)
        return solved

    def _at_setpoints(self, hours: Hours, voltage: Complexes) -> Complexes:
        held, voltage = self._held, voltage.copy()
        voltage[held] *= hours.setpoint[held] / abs(voltage[held])
        return voltage

    def _mismatch(self, hours: Hours, voltage: Complexes) -> Floats:
        excess = self._circuit.injections(voltage, hours.turned, hours.turn) - hours.power
        base_mva = self._network.base_mva
        slack_mw = self._slack.island_of_buses @ excess.real * base_mva
        p_mismatch = excess.real - self._slack.by_bus(slack_mw, hours.headroom) / base_mva
        return np.concatenate([p_mismatch, excess.imag[self._pq_buses]])

    def _error(self, mismatch: Floats) -> Floats:
        """Each hour's largest mismatch, in tolerances."""
        return np.asarray((abs(mismatch) / self._tolerance).max(axis=0, initial=0.0))

    def _factorise(self, hour: Hours, voltage: Complexes) -> SuperLU:
        ports = self._circuit.ports
        if len(hour.turned):
            turn = np.ones(len(ports.ft), complex)
            turn[hour.turned] = hour.turn[:, 0]
            ports = ports.turned(turn)
        return splu(self.jacobian.at(voltage[:, 0], ports))

    def _step(self, voltage: Complexes, factor: SuperLU, mismatch: Floats) -> Complexes:
        """(θ, |V|) less J⁻¹ mismatch. The slack's own step is dropped, since each mismatch finds it afresh."""
        angle_step, magnitude_step = np.split(factor.solve(mismatch), [len(voltage)])
        angle_step[self._network.references] = 0.0
        angle = np.angle(voltage) - angle_step
        magnitude = abs(voltage)
        magnitude[self._pq_buses] -= magnitude_step
        return magnitude * (np.cos(angle) + 1j * np.sin(angle))

    def _operable(self, hours: Hours, voltage: Complexes) -> Bools:
        """The equations have other roots too: with a collapsed voltage, or with over 90° across a line."""
        circuit = self._circuit
        unshift = np.exp(-1j * np.radians(circuit.lines["shift_deg"]))
        across = voltage[circuit.from_index] * voltage[circuit.to_index].conj() * unshift[:, None]
        across[hours.turned] *= hours.turn.conj()
        in_step = (across.real[self._network.live] > 0).all(axis=0)
        return np.asarray(in_step & (abs(voltage).min(axis=0) > COLLAPSED_PU))

    def _starts(self, hour: Hours, guess: Complexes) -> Iterator[Complexes]:
        """The guess, then DC angles, then those after the losses have been shared out."""
        yield guess
        network, island = self._network, self._network.island
        magnitude = np.where(self._held[:, None], hour.setpoint, 1.0)
        injection_mw = (hour.power[:, 0].real - self._circuit.shunt.real) * network.base_mva
        surplus_mw = np.bincount(island, injection_mw)[island]

        def dc_voltage(share: Floats) -> Complexes:
            angle = self._dc_angles(injection_mw - share * surplus_mw)
            return magnitude * np.exp(1j * angle)[:, None]

        yield dc_voltage(self._slack.bus_share)
        with suppress(RuntimeError):
            yield self._with_shared_losses(hour, dc_voltage(1 / np.bincount(island)[island]))

    def _dc_angles(self, injection_mw: Floats) -> Floats:
        return np.zeros(len(injection_mw)) if self._dc is None else self._dc.angles(injection_mw)

    @cached_property
    def _dc(self) -> DcFlow | None:
        """None where a line has no reactance, as on some feeders."""
        return DcFlow(self._network) if self._circuit.lines["x_pu"][self._network.live].all() else None

    def _with_shared_losses(self, hour: Hours, voltage: Complexes) -> Complexes:
        """Newton steps in which all buses share the losses, by as much as keeps each island's mean angle still.

        A weakly tied reference bus cannot carry the error that the first steps make in a large grid's losses.
        """
        others = self._network.others
        island = self._network.island[others]
        at_every_bus = np.zeros(self.jacobian.size)
        at_every_bus[others] = 1.0
        for _ in range(SHARED_STEPS):
            factor, mismatch = self._factorise(hour, voltage), self._mismatch(hour, voltage)
            by_mismatch, by_share = factor.solve(np.c_[mismatch, at_every_bus])[others].T
            share = np.bincount(island, by_mismatch) / np.bincount(island, by_share)
            mismatch[others, 0] -= share[island]
            voltage = self._step(voltage, factor, mismatch)
        return voltage
