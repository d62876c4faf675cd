"""A history as the estimator sees it: scans of readings in per unit, each with the network of its time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator import inputs
from tcr.discovery.estimator.branches import branch_model
from tcr.discovery.estimator.equations import Device, Equations, Meters
from tcr.discovery.estimator.inputs import Inputs
from tcr.discovery.estimator.past import Logged, PastNetwork, Rows, logged_past, rows_of
from tcr.discovery.history import HOUR_NS, Readings, kind_and_end
from tcr.model.network import Network
from tcr.model.parameters import Parameter
from tcr.model.settings import Model, Physics
from tcr.model.traits import TRAITS, Traits

# So many substations can be found split at one time.
SPARE_BUSES = 2


@dataclass(frozen=True, eq=False)
class History:
    """Screened readings, keyed as `lay_out` does, and what the study says of the grid that they were taken on.

    `shifters` holds the positions of the phase shifters that a repair may set, and so may have moved.
    """

    readings: dict[str, Readings]
    model: Model
    physics: Physics
    switching: pd.DataFrame | None
    shifters: Ints
    reactive_limits: bool

    @property
    def traits(self) -> Traits:
        return TRAITS[self.model]

    @property
    def meter_kinds(self) -> tuple[str, ...]:
        """The kinds of meter that the study's physics can predict."""
        if not branch_model(self.model, self.physics).has_voltages:
            return ("flow_mw",)
        return ("flow_mw", "flow_mvar", "current_a", "voltage_pu", "injection_mvar")


class Targets(NamedTuple):
    """What some scans' equations must meet. An input that is `given` is set by convention, and not read."""

    value: Annotated[Floats, "n_scan n_reading"]
    pinned: Annotated[Bools, "n_scan n_state"]
    given: Annotated[Bools, "n_scan n_state"]


@dataclass(frozen=True, eq=False)
class Scans:
    """Readings in pu, in the order of `equations`: meters, and then inputs.

    Attributes:
        past: the nominal network of each scan, wired as the readings show. `logged` is as the study has it.
        value: NaN where a meter has a gap.
        stated_sigma: the noise stated for each reading, or NaN. `stated_gain` is the bound on its gain's error.
        hold_variance: what a value that is held within its dead-band adds to the noise.
        unit: what 1 pu of each reading is in its meter's own unit.
        columns: for each key of the history's readings, each meter's column here.
        is_reversed: the readings whose sign has been reversed.
        guessed: where an input is a guess, which is off by about its `guess_sigma`.
        rise: of each reading's true value since the interval before. None if all are taken to be of one instant.
    """

    equations: Equations
    history: History
    past: PastNetwork
    logged: PastNetwork
    holds_voltage: Annotated[Bools, "n_scan n_bus"]
    times: pd.DatetimeIndex
    step_h: float
    value: Annotated[Floats, "n_scan n_reading"]
    hold_variance: Annotated[Floats, "n_scan n_reading"]
    stated_sigma: Annotated[Floats, "n_reading"]
    stated_gain: Annotated[Floats, "n_reading"]
    unit: Annotated[Floats, "n_reading"]
    is_reversed: Annotated[Bools, "n_reading"]
    columns: dict[str, Ints]
    guessed: Annotated[Bools, "n_scan n_state"]
    guess_sigma: Annotated[Floats, "n_state"]
    has_meter: Annotated[Bools, "n_state"]
    rise: Annotated[Floats, "n_scan n_reading"] | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def network(self) -> Network:
        return self.equations.network

    @cached_property
    def hour(self) -> Annotated[Ints, "n_scan"]:
        """Each scan's clock hour, counted over the hours that have a scan."""
        return np.unique(self.times.as_unit("ns").asi8 // HOUR_NS, return_inverse=True)[1]

    @property
    def n_hour(self) -> int:
        """Readings within an hour share their errors, so this many are independent."""
        return int(self.hour[-1]) + 1

    @cached_property
    def total_injection(self) -> Annotated[Floats, "n_scan"]:
        """The sum of the MW injections by size. Scans that are alike in this have like Jacobians."""
        return abs(self.value[:, self.equations.inputs][:, self.equations.angles]).sum(axis=1)

    @cached_property
    def size(self) -> Annotated[Floats, "n_reading"]:
        """The root mean square of each reading."""
        count = np.isfinite(self.value).sum(axis=0)
        return np.sqrt(np.nansum(self.value**2, axis=0) / np.maximum(count, 1))

    @cached_property
    def is_voltage(self) -> Annotated[Bools, "n_reading"]:
        equations = self.equations
        is_voltage = np.r_[equations.meters.kind == "voltage_pu", np.zeros(equations.n_state, bool)]
        if equations.has_voltages:
            is_voltage[equations.inputs][equations.voltages] = equations.held
        return is_voltage

    @property
    def devices_free_at_the_end(self) -> list[Device]:
        """Those that move. The others only stepped once."""
        return list(compress(self.equations.devices, self.guessed[-1, self.equations.positions]))

    def listed_shifters(self, parameter: Parameter) -> Annotated[Bools, "n_element"]:
        """The elements on which a repair sets this parameter."""
        is_listed = np.isin(np.arange(len(parameter.rows(self.network))), self.history.shifters)
        return is_listed & (parameter.column == "shift_deg")

    def unlogged_shifters(self, parameter: Parameter) -> Annotated[Bools, "n_element"]:
        """Those of them whose past angles the study does not give. Wherever they stood, that is no error."""
        changes, is_listed = self.network.changes, self.listed_shifters(parameter)
        if changes is None or not is_listed.any():
            return is_listed
        is_past_angle = (changes["column"] == parameter.column) & ~(changes["start"] > self.times[-1])
        return is_listed & ~self.network.lines.index.isin(changes.loc[is_past_angle, "id"])

    def fresh(self, residual: Floats) -> Annotated[Floats, "n_scan n_reading"]:
        """`residual` with a gap wherever a value is a guess, or is held over from the scan before."""
        fresh = np.where(self.hold_variance > 0, np.nan, residual)
        fresh[:, self.equations.inputs][self.guessed] = np.nan
        return fresh

    @property
    def band(self) -> Annotated[Floats, "n_reading"]:
        """Each reading's dead-band, or 0."""
        band = np.zeros(self.equations.n_reading)
        for key, column in self.columns.items():
            if (own := self.history.readings[key].band) is not None:
                band[column] = own
        return band / self.unit

    def each_by_itself(self) -> Scans:
        """For a test of how scans differ. In any one scan, a held value is off by no more than its dead-band."""
        return replace(self, hold_variance=np.minimum(self.hold_variance, self.band**2 / 3))

    def targets(self, rows: Rows, is_reference: Bools | None = None) -> Targets:
        """Each island's reference has the angle zero, and holds its setpoint if it holds no voltage otherwise."""
        equations, value = self.equations, self.value[rows].copy()
        if is_reference is None:
            is_reference = self.past.wiring.is_reference[self.past.topology[rows]]
        wanted = value[:, equations.inputs]
        pinned, given = np.ones(wanted.shape, bool), np.zeros(wanted.shape, bool)
        pinned[:, equations.angles] = given[:, equations.angles] = is_reference
        wanted[:, equations.angles][is_reference] = 0
        if equations.has_voltages:
            stands_in = is_reference & ~equations.held
            pinned[:, equations.voltages] = is_reference | equations.held
            given[:, equations.voltages] = stands_in
            np.copyto(wanted[:, equations.voltages], rows_of(self.past.columns["v_set_pu"], rows), where=stands_in)
        return Targets(value, pinned, given)

    def take(self, rows: Rows) -> Scans:
        return replace(
            self,
            past=self.past.take(rows),
            logged=self.logged.take(rows),
            holds_voltage=rows_of(self.holds_voltage, rows),
            times=self.times[rows],
            value=self.value[rows],
            hold_variance=rows_of(self.hold_variance, rows),
            guessed=self.guessed[rows],
            rise=None if self.rise is None else self.rise[rows],
        )

    def with_signs_reversed(self, readings: Ints) -> Scans:
        if not len(readings):
            return self
        is_flipped = np.isin(np.arange(len(self.is_reversed)), readings)
        return replace(self, value=self.value * np.where(is_flipped, -1, 1), is_reversed=self.is_reversed ^ is_flipped)

    def with_devices(self, devices: list[Device], is_free: Annotated[Bools, "n_scan n_device"]) -> Scans:
        """With more devices. Where one is free its departure is an unmetered input, guessed as 0 ± 1."""
        equations = self.equations.with_devices((*self.equations.devices, *devices))
        count = len(devices)
        return replace(
            self,
            equations=equations,
            value=extended(self.value, count, 0),
            hold_variance=extended(self.hold_variance, count, 0),
            stated_sigma=extended(self.stated_sigma, count, np.nan),
            stated_gain=extended(self.stated_gain, count, np.nan),
            unit=extended(self.unit, count, 1),
            is_reversed=extended(self.is_reversed, count, False),
            guessed=np.hstack([self.guessed, is_free]),
            guess_sigma=extended(self.guess_sigma, count, 1),
            has_meter=extended(self.has_meter, count, False),
            rise=None if self.rise is None else extended(self.rise, count, 0),
        )


def extended(values: np.ndarray, count: int, fill: float) -> np.ndarray:
    """With `count` more entries along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, count)], constant_values=fill)


def scans_of(network: Network, history: History, physics: Physics) -> Scans | None:
    """The history's scans under `physics`, or None if it has none. An interval in which a line switches is left out."""
    branches = branch_model(history.model, physics)
    kinds = history.meter_kinds if branches.has_voltages else ("flow_mw",)
    clock = next((readings for key, readings in history.readings.items() if kind_and_end(key)[0] in kinds), None)
    if clock is None:
        return None
    n_spare = SPARE_BUSES * history.traits.has_outages
    logged = logged_past(network, history.switching, clock.times, clock.step_h, n_spare)
    held = np.asarray(logged.holds_voltage.any(axis=0))
    if not history.traits.holds_voltages:
        held = np.pad(network.buses["role"].to_numpy() == "reference", (0, n_spare))

    meters, columns = _meters(history, kinds, held)
    if not len(meters):
        return None
    equations = Equations(network, branches, meters, held)
    parts = _inputs(equations, history, logged)
    unit = _units(equations)

    value = np.hstack([np.empty((len(clock.times), len(meters))), *(part.value for part in parts)])
    stated_sigma, stated_gain = np.full((2, equations.n_reading), np.nan)
    has_holds = any(history.readings[key].hold_sigma is not None for key in columns)
    hold_sigma = np.zeros((len(value) if has_holds else 1, equations.n_reading), np.float32)
    for key, column in columns.items():
        readings, is_meter = history.readings[key], column < len(meters)
        value[:, column[is_meter]] = readings.value[:, is_meter]
        is_alive = np.isfinite(readings.value).any(axis=0)
        stated_sigma[column[is_alive]] = readings.sigma[is_alive]
        if readings.accuracy_pct is not None:
            stated_gain[column[is_alive]] = readings.accuracy_pct[is_alive] / 100
        if readings.hold_sigma is not None:
            hold_sigma[:, column] = readings.hold_sigma
    value /= unit
    _drop_readings_of_empty_buses(value, equations, logged.network)

    scans = Scans(
        equations,
        history,
        logged.network,
        logged.network,
        logged.holds_voltage,
        clock.times,
        clock.step_h,
        value,
        np.square(hold_sigma / unit, dtype=np.float32),
        stated_sigma / unit,
        stated_gain,
        unit,
        np.zeros(equations.n_reading, bool),
        columns,
        guessed=np.hstack([part.guessed for part in parts]),
        guess_sigma=np.hstack([part.guess_sigma for part in parts]) / unit[equations.inputs],
        has_meter=np.hstack([part.has_meter for part in parts]),
    )
    is_usable = logged.is_steady & np.isfinite(value[:, equations.metered]).any(axis=1)
    if is_usable.all():
        return scans
    return scans.take(is_usable) if is_usable.any() else None


def _meters(history: History, kinds: tuple[str, ...], held: Bools) -> tuple[Meters, dict[str, Ints]]:
    """The meters, and `Scans.columns`. A bus's input is its voltage if it holds that, and else its Mvar."""
    kinds = (*kinds, "injection_mw")
    used = {key: readings for key, readings in history.readings.items() if kind_and_end(key)[0] in kinds}
    is_meter = {}
    for key, readings in used.items():
        if key in ("voltage_pu", "injection_mvar"):
            is_meter[key] = held[readings.positions] == (key == "injection_mvar")
        else:
            is_meter[key] = np.full(len(readings.positions), key != "injection_mw")

    counts = [int(each.sum()) for each in is_meter.values()]
    meters = Meters(
        kind=np.repeat([kind_and_end(key)[0] for key in used], counts),
        terminal=np.repeat([kind_and_end(key)[1] or "bus" for key in used], counts),
        element=np.concatenate([readings.positions[is_meter[key]] for key, readings in used.items()]),
    )
    columns, first = {}, 0
    for (key, readings), count in zip(used.items(), counts, strict=True):
        first_input = len(meters) + (0 if key == "injection_mw" else len(held))
        columns[key] = first_input + readings.positions
        columns[key][is_meter[key]] = first + np.arange(count)
        first += count
    return meters, columns


def _inputs(equations: Equations, history: History, logged: Logged) -> list[Inputs]:
    """The MW, and then the Mvar or voltage if the model has any."""
    network, readings, traits = equations.network, history.readings, history.traits
    n_scan, n_real = len(logged.is_steady), len(network.buses)
    n_spare = equations.n_bus - n_real
    mw = inputs.real_injections(network, readings.get("injection_mw"), n_scan, traits, dc=not equations.has_voltages)
    if not equations.has_voltages:
        return [mw.with_spare_buses(n_spare)]

    mvar = inputs.reactive_injections(network, readings.get("injection_mvar"), mw, traits)
    voltmeters = readings.get("voltage_pu") if "voltage_pu" in history.meter_kinds else None
    setpoint_pu = logged.network.columns["v_set_pu"][:, :n_real]
    is_holding = np.broadcast_to(logged.holds_voltage[:, :n_real], mw.value.shape)
    voltage = inputs.held_voltages(setpoint_pu, is_holding, voltmeters)
    second = voltage.where(equations.held[:n_real], mvar)
    if not equations.sees_voltages:
        # MW meters could not correct these guesses, and are next to unmoved by them.
        second.guess_sigma[:] = 0
    return [mw.with_spare_buses(n_spare), second.with_spare_buses(n_spare)]


def _units(equations: Equations) -> Annotated[Floats, "n_reading"]:
    network, meters = equations.network, equations.meters
    unit = np.full(equations.n_reading, float(network.base_mva))
    unit[meters.of_kind("voltage_pu")] = 1.0
    ammeters = meters.of_kind("current_a")
    kv = network.buses["kv"].to_numpy(float)[equations.reading_buses()[ammeters]]
    unit[ammeters] = 1000 * network.base_mva / (np.sqrt(3) * kv)
    if equations.has_voltages:
        unit[equations.inputs][equations.voltages][equations.held] = 1.0
    return unit


def _drop_readings_of_empty_buses(value: Floats, equations: Equations, past: PastNetwork) -> None:
    """The model says nothing of a bus that no line joins, as when it does not exist in that hour."""
    at_buses = np.flatnonzero(equations.meters.terminal == "bus")
    closed, from_bus, to_bus = past.wiring.copies(np.arange(len(past.wiring.closed)))
    topology = np.nonzero(closed)[0]
    is_joined = np.zeros((len(closed), equations.n_bus), bool)
    is_joined[topology, from_bus[closed]] = is_joined[topology, to_bus[closed]] = True
    is_read = is_joined[:, equations.meters.element[at_buses]][past.topology]
    value[:, at_buses] = np.where(is_read, value[:, at_buses], np.nan)
