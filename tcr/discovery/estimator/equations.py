"""The measurement function h(x, θ) of each scan, and its Jacobian.

A state x is every bus's angle, then its voltage if the model has any, then the position of each device that moves.
A scan's readings are its *meters* and then its *inputs*. There is one input for each entry of the state, so the inputs
alone give a power flow: a bus's MW, its Mvar, and a device's position. A *pinned* input is that entry of the state
itself, as for a reference's angle or a voltage that a generator holds.

Every error of the model is written as equivalent *sources*. A line has up to four: an extra angle across it, an extra
voltage at its to end, and the extra MW and Mvar that it loses. Each reading has one, which adds to it. The grid answers
to these in nearly the same way at any load, so scans can share a Jacobian and lines in series still look alike.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.discovery.estimator.blocks import BlockDiagonal, gather
from tcr.discovery.estimator.branches import Across, Branches
from tcr.discovery.estimator.past import PastNetwork, Rows
from tcr.model.network import Network
from tcr.model.parameters import Parameter
from tcr.physics.circuit import EndSlopes
from tcr.physics.factor import sparse_order
from tcr.physics.newton import COLLAPSED_PU
from tcr.physics.quantities import QUANTITIES, Quantity, Terminal

# The step of a finite difference in β: rounding and curvature then both err by about 1e-7 of a slope.
NUDGE = 1e-7
_QUANTITY_OF = {"current_a": "current"}


@dataclass(frozen=True, eq=False)
class Meters:
    """Each meter's kind, its terminal ("from", "to" or "bus"), and the position of its line or bus."""

    kind: Annotated[np.ndarray, "n_meter"]
    terminal: Annotated[np.ndarray, "n_meter"]
    element: Annotated[Ints, "n_meter"]

    def __len__(self) -> int:
        return len(self.kind)

    def of_kind(self, *kinds: str) -> Ints:
        return np.flatnonzero(np.isin(self.kind, kinds))


class Device(NamedTuple):
    """A parameter of one line or bus that has a value of its own in each scan. The state holds its departure β."""

    parameter: Parameter
    element: int
    scale: float


class Powers(NamedTuple):
    """P + jQ into each line at both ends. The DC model gives P alone."""

    at_from: Annotated[Complexes, "n_scan n_line"]
    at_to: Annotated[Complexes, "n_scan n_line"]


class Jacobian(NamedTuple):
    """A block for each scan, along the diagonal. Line sources move the readings by `by_powers @ powers_by_sources`."""

    by_state: Annotated[sp.csr_array, "n_scan*n_reading n_scan*n_state"]
    by_powers: Annotated[sp.csr_array, "n_scan*n_reading n_scan*n_power"]
    powers_by_sources: Annotated[sp.csr_array, "n_scan*n_power n_scan*n_line_source"]


@dataclass(frozen=True, eq=False)
class _MeterGroup:
    """The meters of one quantity at one kind of terminal."""

    quantity: Quantity
    terminal: Terminal
    rows: Ints
    elements: Ints


class Equations:
    """h for one set of meters. `held` marks the buses whose voltage is an input, spare ones included."""

    def __init__(
        self, network: Network, branches: type[Branches], meters: Meters, held: Bools, devices: tuple[Device, ...] = ()
    ) -> None:
        self.network, self.branches, self.meters, self.held, self.devices = network, branches, meters, held, devices
        self.has_voltages, self.has_losses = branches.has_voltages, branches.has_losses
        self.n_bus, self.n_line, self.n_meter = len(held), len(network.lines), len(meters)
        self.first_device = self.n_bus * (1 + self.has_voltages)
        self.n_state = self.first_device + len(devices)
        self.n_reading = self.n_meter + self.n_state
        self.n_line_source = self.n_line * (1 + self.has_voltages + 2 * self.has_losses)
        self.n_source = self.n_line_source + self.n_reading
        # Slices of the readings, and then of the state or the inputs.
        self.metered, self.inputs = np.s_[: self.n_meter], np.s_[self.n_meter :]
        self.angles, self.voltages = np.s_[: self.n_bus], np.s_[self.n_bus : self.first_device]
        self.positions = np.s_[self.first_device :]
        # MW meters say next to nothing of Mvar and voltages.
        self.sees_voltages = self.has_voltages and bool((meters.kind != "flow_mw").any())
        self._groups = _meter_groups(meters)

        # The reading of each bus's Mvar: an input, or at a held bus a meter if it has one.
        self.mvar_reading = np.where(held, -1, self.n_meter + self.n_bus + np.arange(self.n_bus))
        at_generators = meters.of_kind("injection_mvar")
        self.mvar_reading[meters.element[at_generators]] = at_generators

    def with_devices(self, devices: tuple[Device, ...]) -> Equations:
        return Equations(self.network, self.branches, self.meters, self.held, devices)

    def reading_buses(self) -> Annotated[Ints, "n_reading"]:
        """The bus at which each reading is usually taken. A device's position is never read, and has the first."""
        bus = self.meters.element.copy()
        for terminal, ends in (("from", self.network.from_index), ("to", self.network.to_index)):
            at_end = self.meters.terminal == terminal
            bus[at_end] = ends[bus[at_end]]
        return np.r_[bus, np.arange(self.first_device) % self.n_bus, np.zeros(len(self.devices), int)]

    @cached_property
    def elimination_order(self) -> Annotated[Ints, "n_state"]:
        """An order of the state in which every scan's factors stay sparse: bus by bus, each with its devices."""
        network, meters = self.network, self.meters
        joins = abs(network.incidence).T @ abs(network.incidence)
        # A meter of an injection ties its bus's neighbours to each other.
        metered = joins.tocsr()[meters.element[meters.of_kind("injection_mvar")]]
        place = np.arange(self.n_bus)
        place[sparse_order(joins + metered.T @ metered)] = np.arange(len(network.buses))

        of_lines = np.minimum(place[network.from_index], place[network.to_index])
        place_in = {"buses": place, "lines": of_lines}
        of_devices = [place_in[device.parameter.table][device.element] for device in self.devices]
        return np.argsort(np.r_[np.tile(place, 1 + self.has_voltages), of_devices], kind="stable")

    def moved(self, past: PastNetwork, state: Floats) -> PastNetwork:
        """The networks with each device at the position that the state gives it."""
        columns = dict(past.columns)
        for name in {device.parameter.column for device in self.devices}:
            columns[name] = np.broadcast_to(columns[name], (len(state), columns[name].shape[1])).copy()
        for (parameter, element, scale), departure in zip(self.devices, state[:, self.positions].T, strict=True):
            if parameter.is_additive:
                columns[parameter.column][:, element] += scale * departure
            else:
                columns[parameter.column][:, element] *= np.exp(scale * departure)
        return replace(past, columns=columns)

    def across(self, past: PastNetwork, state: Floats, lines: Rows = np.s_[:]) -> Across:
        from_bus, to_bus = past.from_bus[:, lines], past.to_bus[:, lines]
        angle_rad = gather(state, from_bus) - gather(state, to_bus)
        if not self.has_voltages:
            return Across(angle_rad, np.ones(1), np.ones(1))
        voltage_pu = state[:, self.voltages]
        return Across(angle_rad, gather(voltage_pu, from_bus), gather(voltage_pu, to_bus))

    def powers(self, past: PastNetwork, state: Floats, lines: Rows = np.s_[:], *, if_closed: bool = False) -> Powers:
        """What these lines carry, or would carry at that state if they were closed."""
        branches = self.branches(self.moved(past, state).lines(lines))
        at_from, at_to = branches.powers(self.across(past, state, lines))
        if if_closed:
            return Powers(at_from, at_to)
        closed = past.closed[:, lines]
        return Powers(at_from * closed, at_to * closed)

    def read(
        self, past: PastNetwork, state: Floats, pinned: Bools | None = None
    ) -> Annotated[Floats, "n_scan n_reading"]:
        """What each meter and input would read."""
        powers = self.powers(past, state)
        injection = _sum_by_bus(powers.at_from, past.from_bus, self.n_bus)
        injection += _sum_by_bus(powers.at_to, past.to_bus, self.n_bus)
        readings = np.empty((len(state), self.n_reading))
        inputs = readings[:, self.inputs]
        if self.has_voltages:
            injection += self._shunt_pu(past, state) * self.shunt_factor(state)
            inputs[:, self.voltages] = injection.imag
        inputs[:, self.angles] = injection.real
        inputs[:, self.positions] = state[:, self.positions]
        if pinned is not None:
            np.copyto(inputs, state, where=pinned)

        power_at = {"from": powers.at_from, "to": powers.at_to, "bus": injection}
        for group in self._groups:
            power = power_at[group.terminal][:, group.elements]
            readings[:, group.rows] = group.quantity.formula(power, self._voltage_at(group, past, state))
        readings *= past.gain
        if past.lag is not None:
            readings -= past.lag
        return readings

    def jacobian(self, past: PastNetwork, state: Floats, pinned: Bools) -> Jacobian:
        """∂h/∂x = ∂h/∂powers · ∂powers/∂x, plus what the state does to a reading directly."""
        n_scan, n_power = len(state), 2 * self.n_line * (1 + self.has_voltages)
        by_powers = BlockDiagonal(n_scan, self.n_reading, n_power)
        directly = BlockDiagonal(n_scan, self.n_reading, self.n_state)
        self._add_balances(by_powers, directly, past, state, pinned)
        self._add_meters(by_powers, directly, past, state)

        powers_by_state = BlockDiagonal(n_scan, n_power, self.n_state)
        powers_by_sources = BlockDiagonal(n_scan, n_power, self.n_line_source)
        branches = self.branches(self.moved(past, state).lines())
        for end, slopes in enumerate(branches.slopes(self.across(past, state))):
            self._add_line_end(powers_by_state, powers_by_sources, past, end, slopes)
        self._add_line_devices(powers_by_state, past, state)

        of_powers = by_powers.matrix(past.gain)
        by_state = of_powers @ powers_by_state.matrix() + directly.matrix(past.gain)
        return Jacobian(by_state, of_powers, powers_by_sources.matrix())

    def power_slopes(self, past: PastNetwork, state: Floats, column: str, lines: Rows, step: Floats | float) -> Powers:
        """The change of these lines' powers for `step` more in their own `column`, to first order."""
        usual = self.moved(past, state).lines(lines)
        nudged = usual | {column: usual[column] + NUDGE * step}
        across, closed = self.across(past, state, lines), past.closed[:, lines]
        before, after = self.branches(usual).powers(across), self.branches(nudged).powers(across)
        return Powers(*((high - low) * (closed / NUDGE) for low, high in zip(before, after, strict=True)))

    def line_sources(self, past: PastNetwork, state: Floats, lines: Rows, extra: Powers) -> list[Floats]:
        """The sources in these lines that give them the `extra` powers, each as scans by lines."""
        branches = self.branches(self.moved(past, state).lines(lines))
        at_from, at_to = branches.slopes(self.across(past, state, lines))
        if not self.has_voltages:
            return [extra.at_from.real / np.where(at_from.by_angle == 0, np.inf, at_from.by_angle.real)]

        # At the from end, by_angle · angle + by_to_pu · voltage = extra. Cramer's rule solves that for the two.
        determinant = _cross(at_from.by_angle, at_from.by_to_pu)
        determinant = np.where(determinant == 0, np.inf, determinant)
        angle = _cross(extra.at_from, at_from.by_to_pu) / determinant
        voltage = _cross(at_from.by_angle, extra.at_from) / determinant
        if not self.has_losses:
            return [angle, voltage]
        lost = extra.at_to - at_to.by_angle * angle - at_to.by_to_pu * voltage
        return [angle, voltage, lost.real, lost.imag]

    def shunt_factor(self, state: Floats) -> Annotated[Floats, "n_scan n_bus"]:
        """A shunt's power grows with the voltage squared. LinDistFlow takes it at 1 pu."""
        voltage_pu = state[:, self.voltages]
        return voltage_pu**2 if self.has_losses else np.ones(voltage_pu.shape)

    def is_operable(self, past: PastNetwork, state: Floats) -> Annotated[Bools, "n_scan"]:
        """Whether each state is one that a grid runs at: no collapse, and under 90° across every line."""
        with np.errstate(invalid="ignore", over="ignore"):
            is_sound = np.isfinite(state).all(axis=1) & (state[:, self.voltages] > COLLAPSED_PU).all(axis=1)
            if not self.has_losses:
                return np.asarray(is_sound)
            angle_rad = self.across(past, state).angle_rad - np.radians(past.columns["shift_deg"])
            is_stable = (np.cos(angle_rad) > 0) | ~past.closed
        return np.asarray(is_sound & is_stable.all(axis=1))

    def _shunt_pu(self, past: PastNetwork, state: Floats) -> Complexes:
        """What each bus's shunt draws at 1 pu."""
        columns = self.moved(past, state).columns
        return np.asarray(columns["shunt_mw"] - 1j * columns["shunt_mvar"], complex) / self.network.base_mva

    def _bus_of(self, group: _MeterGroup, past: PastNetwork) -> Ints:
        if group.terminal == "bus":
            return group.elements[None]
        return (past.from_bus if group.terminal == "from" else past.to_bus)[:, group.elements]

    def _voltage_at(self, group: _MeterGroup, past: PastNetwork, state: Floats) -> Floats:
        return gather(state[:, self.voltages], self._bus_of(group, past)) if self.has_voltages else np.ones(1)

    def _power_index(self, end: int, lines: Ints, *, reactive: bool) -> Ints:
        """A scan's powers are P from, P to, Q from and Q to, each for all lines."""
        return (2 * reactive + end) * self.n_line + lines

    def _parts(self, power: Complexes) -> list[tuple[bool, Floats]]:
        """P, and Q if the model has any, each after whether it is reactive."""
        return [(False, power.real), (True, power.imag)] if self.has_voltages else [(False, power.real)]

    def _add_balances(
        self, by_powers: BlockDiagonal, directly: BlockDiagonal, past: PastNetwork, state: Floats, pinned: Bools
    ) -> None:
        """A bus injects what its lines and its shunt take. A pinned input reads the state instead."""
        bus, line, entry = np.arange(self.n_bus), np.arange(self.n_line), np.arange(self.n_state)
        directly.add(self.n_meter + entry, entry, pinned)

        is_balance = np.hstack([np.ones((len(state), self.n_meter), bool), ~pinned])
        readings = [self.n_meter + bus, self.mvar_reading][: 1 + self.has_voltages]
        for reactive, reading in enumerate(readings):
            is_read = is_balance[:, reading] & (reading >= 0)
            row = np.maximum(reading, 0)
            for end, ends in enumerate((past.from_bus, past.to_bus)):
                by_powers.add(row[ends], self._power_index(end, line, reactive=bool(reactive)), gather(is_read, ends))
            if self.has_losses:
                by_voltage = 2 * self._shunt_pu(past, state) * state[:, self.voltages]
                directly.add(row, self.n_bus + bus, is_read * (by_voltage.imag if reactive else by_voltage.real))
            for column, (parameter, element, scale) in enumerate(self.devices, self.first_device):
                if reactive and parameter.table == "buses":
                    by_position = -scale / self.network.base_mva * self.shunt_factor(state)[:, [element]]
                    directly.add(row[[element]], np.array([column]), is_read[:, [element]] * by_position)

    def _add_meters(self, by_powers: BlockDiagonal, directly: BlockDiagonal, past: PastNetwork, state: Floats) -> None:
        powers = self.powers(past, state)
        for group in self._groups:
            end = int(group.terminal == "to")
            is_on_line = group.terminal != "bus"
            power = powers[end][:, group.elements] if is_on_line else np.zeros(1, complex)
            by_power, by_voltage = group.quantity.gradient(power, self._voltage_at(group, past, state))
            if np.any(by_voltage):
                directly.add(group.rows, self.n_bus + self._bus_of(group, past), by_voltage)
            for reactive, slope in self._parts(np.asarray(by_power)) if is_on_line else ():
                if slope.any():
                    by_powers.add(group.rows, self._power_index(end, group.elements, reactive=reactive), slope)

    def _add_line_end(
        self, by_state: BlockDiagonal, by_sources: BlockDiagonal, past: PastNetwork, end: int, slopes: EndSlopes
    ) -> None:
        """A source acts in an open line too, so that its multiplier can show the line to be closed."""
        line, closed = np.arange(self.n_line), past.closed
        for reactive, by_angle in self._parts(slopes.by_angle):
            row = self._power_index(end, line, reactive=reactive)
            by_state.add(row, past.from_bus, by_angle * closed)
            by_state.add(row, past.to_bus, -by_angle * closed)
            by_sources.add(row, line, by_angle)
            if self.has_voltages:
                by_from_pu = slopes.by_from_pu.imag if reactive else slopes.by_from_pu.real
                by_to_pu = slopes.by_to_pu.imag if reactive else slopes.by_to_pu.real
                by_state.add(row, self.n_bus + past.from_bus, by_from_pu * closed)
                by_state.add(row, self.n_bus + past.to_bus, by_to_pu * closed)
                by_sources.add(row, self.n_line + line, by_to_pu)
            if self.has_losses and end == 1:
                by_sources.add(row, (2 + reactive) * self.n_line + line, 1.0)

    def _add_line_devices(self, by_state: BlockDiagonal, past: PastNetwork, state: Floats) -> None:
        for parameter in dict.fromkeys(
            device.parameter for device in self.devices if device.parameter.table == "lines"
        ):
            own = [number for number, device in enumerate(self.devices) if device.parameter is parameter]
            lines = np.array([self.devices[number].element for number in own])
            value = 1.0 if parameter.is_additive else self.moved(past, state).columns[parameter.column][:, lines]
            step = self.devices[own[0]].scale * value
            for end, by_position in enumerate(self.power_slopes(past, state, parameter.column, lines, step)):
                for reactive, slope in self._parts(by_position):
                    by_state.add(
                        self._power_index(end, lines, reactive=reactive), self.first_device + np.array(own), slope
                    )


def _sum_by_bus(power: Complexes, bus: Ints, n_bus: int) -> Complexes:
    cell = (n_bus * np.arange(len(power))[:, None] + bus).ravel()
    total = np.bincount(cell, power.real.ravel(), len(power) * n_bus)
    if np.iscomplexobj(power):
        total = total + 1j * np.bincount(cell, power.imag.ravel(), len(total))
    return total.reshape(len(power), n_bus)  # type: ignore[return-value]


def _cross(first: Complexes, second: Complexes) -> Floats:
    """The determinant of two complex numbers taken as vectors."""
    return first.real * second.imag - first.imag * second.real


def _meter_groups(meters: Meters) -> list[_MeterGroup]:
    groups = []
    for kind in map(str, np.unique(meters.kind)):
        for terminal in ("from", "to", "bus"):
            rows = np.flatnonzero((meters.kind == kind) & (meters.terminal == terminal))
            if len(rows):
                groups.append(
                    _MeterGroup(QUANTITIES[_QUANTITY_OF.get(kind, kind)], terminal, rows, meters.element[rows])
                )
    return groups
