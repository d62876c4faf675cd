"""The AC power flow, for many hours at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Annotated, Any

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.physics.circuit import Circuit, times_each
from tcr.physics.newton import TOLERANCE_PU, Hours, Newton
from tcr.physics.reactive import RETURNING_ROUNDS, WITHIN, ReactiveLimits
from tcr.physics.slack import Headroom, Slack


@dataclass(frozen=True, eq=False)
class AcState:
    """A solved power flow. Every number of an hour that did not converge is NaN.

    The flows after a block of outages have one axis more, for the outage, before that of the hours.

    Attributes:
        voltage: in pu.
        from_mva: P + jQ into each line at its from end.
        to_mva: the same at its to end.
        injection_mva: what each bus puts into its lines and its shunt.
        held: the buses that hold their voltage.
        shift_deg: the lines' phase shifts, or None where they are the network's.
        unit_slack_mw: under a distributed slack, what each unit gives beyond its setpoint.
        at_bound: the units that can take no more of that slack.
        at_limit: under reactive limits, each bus's state as `reactive.py` numbers it.
        beyond_limit: under those limits, a bus that holds its island's voltage only by exceeding its own.
    """

    voltage: Annotated[Complexes, "n_hour n_bus"]
    from_mva: Annotated[Complexes, "n_hour n_line"]
    to_mva: Annotated[Complexes, "n_hour n_line"]
    injection_mva: Annotated[Complexes, "n_hour n_bus"]
    held: Annotated[Bools, "n_hour n_bus"]
    shift_deg: Annotated[Floats, "n_hour n_line"] | None = None
    unit_slack_mw: Annotated[Floats, "n_hour n_unit"] | None = None
    at_bound: Annotated[Bools, "n_hour n_unit"] | None = None
    at_limit: Annotated[Ints, "n_hour n_bus"] | None = None
    beyond_limit: Annotated[Bools, "n_hour n_bus"] | None = None

    def __getitem__(self, index: int | slice | Ints | Bools) -> AcState:
        """Some hours of a flow, or some outages of a block."""
        parts: dict[str, Any] = {name: part[index] for name, part in vars(self).items() if part is not None}
        return AcState(**parts)

    @property
    def flow_mw(self) -> Annotated[Floats, "n_hour n_line"]:
        return self.from_mva.real

    @property
    def voltage_pu(self) -> Annotated[Floats, "n_hour n_bus"]:
        return abs(self.voltage)

    @property
    def converged(self) -> Annotated[Bools, "n_hour"]:
        return np.asarray(np.isfinite(self.voltage).all(axis=-1))


class AcFlow:
    """The AC power flow of one topology.

    Args:
        network: the grid, with its lines as switched.
        hold_voltages: whether PV buses hold their setpoint, for all of them or bus by bus. On a feeder none does.
            Each island's reference bus always does.
        reactive_limits: whether a bus lets go of its voltage while its units together are at their Mvar limit.
        distributed_slack: whether the units share the slack by their `participation`. The slack is the losses, and
            whatever else the injections lack. The reference bus takes it otherwise, and where no unit takes part.
        early_rules: those of runs stored by an earlier release. A bus that has reached a reactive limit stays there
            whatever its voltage. A reference bus has no such limit, and holds its voltage even once its unit is lost.
    """

    def __init__(
        self,
        network: Network,
        *,
        hold_voltages: bool | Bools = True,
        reactive_limits: bool = False,
        distributed_slack: bool = False,
        early_rules: bool = False,
    ) -> None:
        self.network = network
        self.reactive_limits = reactive_limits
        self.early_rules = early_rules
        self._hold_voltages = hold_voltages
        self._distributed_slack = distributed_slack
        self.slack = Slack(network, distributed=distributed_slack)
        self.circuit = Circuit(network)
        self.newton = Newton(network, self.circuit, self.slack)

        is_source = (network.buses["role"].to_numpy() != "pq") & hold_voltages
        self.held = is_source.copy()
        self.held[network.references] = True
        # A reference that is no generator's bus stands for a grid beyond the model, which has no reactive limit.
        is_generator = is_source[network.references] & np.isin(network.references, network.unit_index)
        self.is_limited = is_source.copy()
        self.is_limited[network.references] = is_generator & (not early_rules)

    @classmethod
    def of(cls, case: Case, network: Network) -> AcFlow:
        """The flow of `network` under the case's settings. A feeder's substation takes all of its slack."""
        return cls(
            network,
            hold_voltages=case.traits.holds_voltages,
            reactive_limits=case.settings.reactive_limits,
            distributed_slack=case.settings.losses != "reference" and not case.traits.has_substation,
            early_rules=case.early_balance,
        )

    def on(self, network: Network) -> AcFlow:
        """The flow of another topology, under the same rules."""
        return AcFlow(
            network,
            hold_voltages=self._hold_voltages,
            reactive_limits=self.reactive_limits,
            distributed_slack=self._distributed_slack,
            early_rules=self.early_rules,
        )

    @cached_property
    def with_single_slack(self) -> AcFlow:
        """The same flow, in which each island's reference bus takes all its slack."""
        return AcFlow(
            self.network,
            hold_voltages=self._hold_voltages,
            reactive_limits=self.reactive_limits,
            early_rules=self.early_rules,
        )

    def solve(
        self,
        injection_mw: Annotated[Floats, "n_hour n_bus"],
        injection_mvar: Annotated[Floats, "n_hour n_bus"],
        start: Annotated[Complexes, "n_hour n_bus"] | None = None,
        *,
        shift_deg: Annotated[Floats, "n_hour n_line"] | None = None,
        supply_pu: Annotated[Floats, "n_hour n_bus"] | None = None,
        load_mvar: Annotated[Floats, "n_hour n_bus"] | None = None,
        headroom: Headroom | None = None,
    ) -> AcState:
        """Solve each hour.

        Args:
            injection_mw: generation less load.
            injection_mvar: likewise. A bus that holds its voltage injects whatever that takes instead.
            start: nearby voltages; NaN for an hour that has none.
            shift_deg: each line's phase shift. By default the network's.
            supply_pu: the voltage that a bus holds; NaN where it keeps its setpoint.
            load_mvar: each bus's load, which its units must cover within their reactive limits. By default
                `-injection_mvar`, which is right if that leaves out the units at PV buses.
            headroom: how much of a distributed slack each unit can take. By default any amount.
        """
        power = np.asarray((injection_mw + 1j * injection_mvar) / self.network.base_mva, complex)
        n_hour = len(power)
        if shift_deg is not None:
            shift_deg = np.broadcast_to(shift_deg, (n_hour, len(self.network.lines)))
        hours = Hours(
            power,
            self.setpoints(supply_pu, n_hour),
            np.broadcast_to(self.held, power.shape),
            self.circuit.shifts(shift_deg, n_hour),
            headroom,
        )
        guess = np.full(power.shape, np.nan, complex) if start is None else start
        voltage = self.newton.solve(hours, guess)

        if self.reactive_limits:
            load_mvar = np.broadcast_to(-injection_mvar if load_mvar is None else load_mvar, power.shape)
            limits = ReactiveLimits.of(self.network, self.is_limited, load_mvar)
            voltage, at_limit = self._within_reactive_limits(hours, voltage, limits)
            held = self.held & (at_limit == WITHIN)
            state = self.state(voltage, shift_deg=shift_deg)
            is_over, is_under = limits.passed(state.injection_mva.imag / self.network.base_mva)
            state = replace(state, held=held, at_limit=at_limit, beyond_limit=held & (is_over | is_under))
        else:
            state = self.state(voltage, shift_deg=shift_deg)
        return self._with_slack(state, injection_mw, headroom) if self.slack.is_distributed else state

    def state(self, voltage: Annotated[Complexes, "n_hour n_bus"], *, shift_deg: Floats | None = None) -> AcState:
        """The flows and injections that any voltages bring."""
        circuit, base_mva = self.circuit, self.network.base_mva
        shifts = circuit.shifts(shift_deg, len(voltage))
        from_pu, to_pu = circuit.ports(shifts).powers(*circuit.ends(voltage))
        injection_pu = circuit.injections(voltage, shifts)
        held = np.broadcast_to(self.held, voltage.shape)
        return AcState(voltage, from_pu * base_mva, to_pu * base_mva, injection_pu * base_mva, held, shift_deg)

    def setpoints(self, supply_pu: Floats | None, n_hour: int) -> Annotated[Floats, "n_hour n_bus"]:
        """The voltage that each bus would hold, in pu."""
        v_set_pu = self.network.buses["v_set_pu"].to_numpy(float)
        # A load bus that switching makes its island's reference may have no setpoint.
        setpoint = np.tile(np.where(v_set_pu > 0, v_set_pu, 1.0), (n_hour, 1))
        return setpoint if supply_pu is None else np.where(np.isnan(supply_pu), setpoint, supply_pu)

    def _with_slack(self, state: AcState, injection_mw: Floats, headroom: Headroom | None) -> AcState:
        slack_mw = times_each(self.slack.island_of_buses, state.injection_mva.real - injection_mw)
        unit_slack_mw = self.slack.by_unit(slack_mw, headroom)
        if headroom is None:
            return replace(state, unit_slack_mw=unit_slack_mw)
        unit_island = self.network.island[self.network.unit_index]
        is_short = slack_mw[:, unit_island] > 0
        room_mw = np.where(is_short, headroom.up_mw, headroom.down_mw)
        at_bound = abs(unit_slack_mw) >= room_mw - TOLERANCE_PU
        return replace(state, unit_slack_mw=unit_slack_mw, at_bound=at_bound)

    def _within_reactive_limits(
        self, given: Hours, voltage: Complexes, limits: ReactiveLimits
    ) -> tuple[Complexes, Ints]:
        """Switch buses between PV and PQ and solve again, until none switches. Returns the voltages and `at_limit`."""
        at_limit: Ints = np.full(voltage.shape, WITHIN, np.int8)
        for n_round in count():
            injected_pu = self.circuit.injections(voltage, given.shifts).imag
            above_setpoint_pu = abs(voltage) - given.setpoint
            may_return = n_round < RETURNING_ROUNDS and not self.early_rules
            switched = limits.switched(at_limit, self.held, injected_pu, above_setpoint_pu, may_return=may_return)
            again = (switched != at_limit).any(axis=1)
            if not again.any():
                break
            at_limit = switched
            power = given.power.real + 1j * limits.injection_pu(at_limit, given.power.imag)
            hours = replace(given, power=power, held=self.held & (at_limit == WITHIN))
            voltage[again] = self.newton.solve(hours[again], voltage[again])
        if n_round >= RETURNING_ROUNDS and not self.early_rules:
            voltage[limits.has_no_steady_state(at_limit, self.held, above_setpoint_pu)] = np.nan
        return voltage, at_limit
