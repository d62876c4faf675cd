"""The AC power flow, for many hours at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.circuit import Circuit, TwoPort
from tcr.physics.newton import TOLERANCE_PU, Hours, Newton
from tcr.physics.slack import Headroom, Slack


@dataclass(frozen=True, eq=False)
class AcState:
    """A solved power flow, as hours by buses or by lines. Every number of an hour that did not converge is NaN.

    `voltage` is in pu. `from_mva` and `to_mva` are P + jQ into each line at its two ends, and `injection_mva` is what
    each bus puts into its lines and its shunt. `held` marks the buses that hold their voltage. `shift_deg` is the
    lines' phase angles, or None where they are the network's. Where the slack is distributed, `unit_slack_mw` is what
    each unit gives beyond its setpoint, and `at_bound` marks those that can give no more.
    """

    voltage: Complexes
    from_mva: Complexes
    to_mva: Complexes
    injection_mva: Complexes
    held: Bools
    shift_deg: Floats | None = None
    unit_slack_mw: Annotated[Floats, "n_hour n_unit"] | None = None
    at_bound: Annotated[Bools, "n_hour n_unit"] | None = None

    @property
    def flow_mw(self) -> Floats:
        return self.from_mva.real

    @property
    def voltage_pu(self) -> Floats:
        return abs(self.voltage)

    @property
    def converged(self) -> Bools:
        return np.asarray(np.isfinite(self.voltage).all(axis=1))


class AcFlow:
    """The AC power flow of one topology. Each island's reference bus holds its voltage.

    Args:
        network: the grid, with its lines as switched.
        hold_voltages: whether PV buses hold their setpoint, for all of them or bus by bus. On a feeder none does.
        reactive_limits: whether a PV bus lets go of its voltage once its units together reach their Mvar limit. It
            then stays at that limit, as in MATPOWER and pandapower. A reference bus has no limit.
        distributed_slack: whether the units share the slack by their `participation`. The slack is the losses, and
            whatever else the injections lack. The reference bus takes it otherwise, and where no unit takes part.
    """

    def __init__(
        self,
        network: Network,
        *,
        hold_voltages: bool | Bools = True,
        reactive_limits: bool = False,
        distributed_slack: bool = False,
    ) -> None:
        self.network, self.reactive_limits = network, reactive_limits
        self.slack = Slack(network, distributed=distributed_slack)
        self.circuit = Circuit(network)
        self.held = (network.buses["role"].to_numpy() != "pq") & hold_voltages
        self.held[network.references] = True
        v_set_pu = network.buses["v_set_pu"].to_numpy(float)
        # A load bus that switching makes its island's reference may have no setpoint.
        self._v_set_pu = np.where(v_set_pu > 0, v_set_pu, 1.0)

    @classmethod
    def of(cls, case: Case, network: Network) -> AcFlow:
        """The flow of `network` under the case's settings. A feeder's substation takes all of its slack."""
        return cls(
            network,
            hold_voltages=not case.feeder,
            reactive_limits=case.settings.reactive_limits,
            distributed_slack=case.settings.losses == "participation" and not case.feeder,
        )

    def solve(
        self,
        injection_mw: Floats,
        injection_mvar: Floats,
        start: Complexes | None = None,
        *,
        shift_deg: Floats | None = None,
        supply_pu: Floats | None = None,
        load_mvar: Floats | None = None,
        headroom: Headroom | None = None,
    ) -> AcState:
        """Solve each hour.

        Args:
            injection_mw: generation less load, hours by buses.
            injection_mvar: likewise. A bus that holds its voltage injects whatever that takes instead.
            start: nearby voltages, hours by buses; NaN for an hour that has none.
            shift_deg: each line's phase angle, hours by lines. By default the network's.
            supply_pu: the voltage that a bus holds, hours by buses; NaN where it keeps its setpoint.
            load_mvar: each bus's load, which its units must cover within their reactive limits. By default
                `-injection_mvar`, which is right if that leaves out the units at PV buses.
            headroom: how much of a distributed slack each unit can take. By default any amount.
        """
        power = np.ascontiguousarray((injection_mw + 1j * injection_mvar).T) / self.network.base_mva
        setpoint = np.broadcast_to(self._v_set_pu, power.T.shape)
        if supply_pu is not None:
            setpoint = np.where(np.isnan(supply_pu), setpoint, supply_pu)
        if shift_deg is not None:
            shift_deg = np.broadcast_to(shift_deg, (len(setpoint), len(self.network.lines)))
        hours = Hours(power, setpoint.T, *self._turns(shift_deg, len(setpoint)), headroom)

        guess = np.full(power.shape, np.nan, complex) if start is None else np.array(start.T, complex, order="C")
        voltage = self._usual.solve(hours, guess)
        held = np.broadcast_to(self.held[:, None], voltage.shape)
        if self.reactive_limits:
            load_mvar = np.broadcast_to(-injection_mvar if load_mvar is None else load_mvar, power.T.shape)
            voltage, held = self._within_reactive_limits(hours, voltage, load_mvar.T / self.network.base_mva)
        state = replace(self.state(voltage.T, shift_deg=shift_deg), held=held.T)
        return self._with_slack(state, injection_mw, headroom) if self.slack.is_distributed else state

    def state(self, voltage: Complexes, *, shift_deg: Floats | None = None) -> AcState:
        """The flows and injections that any voltages bring, given as hours by buses in pu."""
        circuit, base_mva = self.circuit, self.network.base_mva
        from_pu, to_pu = self.ports(shift_deg).powers(voltage[:, circuit.from_index], voltage[:, circuit.to_index])
        injection_pu = circuit.injections(voltage.T, *self._turns(shift_deg, len(voltage))).T
        held = np.broadcast_to(self.held, voltage.shape)
        return AcState(voltage, from_pu * base_mva, to_pu * base_mva, injection_pu * base_mva, held, shift_deg)

    def ports(self, shift_deg: Floats | None) -> TwoPort:
        """The lines' two-ports at these phase angles, or at the network's."""
        if shift_deg is None:
            return self.circuit.ports
        return self.circuit.ports.turned(np.exp(1j * np.radians(shift_deg - self.circuit.lines["shift_deg"])))

    def solver(self, held: Bools) -> Newton:
        """The equations that hold when these buses hold their voltage."""
        return self._usual if (held == self.held).all() else Newton(self.network, self.circuit, held, self.slack)

    def _with_slack(self, state: AcState, injection_mw: Floats, headroom: Headroom | None) -> AcState:
        slack_mw = self.slack.island_of_buses @ (state.injection_mva.real - injection_mw).T
        unit_slack_mw = self.slack.by_unit(slack_mw, headroom).T
        if headroom is None:
            return replace(state, unit_slack_mw=unit_slack_mw)
        is_short = slack_mw[self.network.island[self.network.unit_index]].T > 0
        room_mw = np.where(is_short, headroom.up_mw, headroom.down_mw)
        at_bound = abs(unit_slack_mw) >= room_mw - TOLERANCE_PU
        return replace(state, unit_slack_mw=unit_slack_mw, at_bound=at_bound)

    def _turns(self, shift_deg: Floats | None, hours: int) -> tuple[Ints, Complexes]:
        """The lines that leave the network's phase angle, and by how much: those lines by hours, as phasors."""
        if shift_deg is None:
            return np.zeros(0, int), np.zeros((0, hours), complex)
        extra_deg = shift_deg - self.circuit.lines["shift_deg"]
        turned = np.flatnonzero(extra_deg.any(axis=0))
        return turned, np.exp(1j * np.radians(extra_deg[:, turned].T))

    def _within_reactive_limits(self, hours: Hours, voltage: Complexes, load_pu: Floats) -> tuple[Complexes, Bools]:
        """Fix each PV bus that is past its limit at that limit and solve again, until none is. Buses by hours."""
        network = self.network

        def injection_pu(bound: str) -> Floats:
            """What each bus injects with all its units at that bound."""
            units_mvar = np.bincount(network.unit_index, network.units[bound], len(network.buses))
            return units_mvar[:, None] / network.base_mva - load_pu

        least_pu = injection_pu("q_min_mvar")
        most_pu = injection_pu("q_max_mvar")
        held = np.repeat(self.held[:, None], voltage.shape[1], axis=1)
        while True:
            needed_pu = self.circuit.injections(voltage, hours.turned, hours.turn).imag
            possible_pu = np.clip(needed_pu, least_pu, most_pu)
            past = held & (abs(needed_pu - possible_pu) > TOLERANCE_PU)
            past[network.references] = False
            if not past.any():
                return voltage, held
            held &= ~past
            hours = replace(hours, power=np.where(past, hours.power.real + 1j * possible_pu, hours.power))
            again = np.flatnonzero(past.any(axis=0))
            patterns, pattern_of_hour = np.unique(held[:, again], axis=1, return_inverse=True)
            for number, pattern in enumerate(patterns.T):
                alike = again[pattern_of_hour.ravel() == number]
                voltage[:, alike] = self.solver(pattern).solve(hours[alike], voltage[:, alike])

    @cached_property
    def _usual(self) -> Newton:
        return Newton(self.network, self.circuit, self.held, self.slack)
