"""What moved by itself in the history, and so may move in the hours to repair: taps, shunts, angles and voltages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.inputs import load_level
from tcr.discovery.estimator.past import rows_of
from tcr.discovery.estimator.topology import switching_price
from tcr.discovery.findings import PLACES
from tcr.model.parameters import Parameter
from tcr.names import listed_ids

# The columns that a device may change in order to hold a voltage.
REGULATING_COLUMNS = ("tap", "shunt_mvar")
# A held voltage leaves its setpoint if it is off by four standard errors, or swings twice as far as its estimate errs.
CLEAR_Z, CLEAR_SWING = 4.0, 2.0
# A unit is at a reactive limit within this share of its range, and of the guessed load at its bus.
NEAR_LIMIT_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class DeviceHistory:
    """Each device's `column` and `element`, and its `position` in each scan, in that column's unit.

    `usual` is the position that a repair takes it to have. `bus` is the one whose voltage it may hold, or -1, and
    `voltage_pu` what that was.
    """

    column: tuple[str, ...]
    element: Annotated[Ints, "n_device"]
    position: Annotated[Floats, "n_scan n_device"]
    usual: Annotated[Floats, "n_device"]
    bus: Annotated[Ints, "n_device"]
    voltage_pu: Annotated[Floats, "n_scan n_device"]


def device_findings(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """A test's row for each device that moved off the log, at its mean position, and warnings.

    A parameter that stepped once has its own test, on the readings since.
    """
    scans, equations, rows, warnings = fit.scans, fit.scans.equations, [], []
    moved = equations.moved(fit.past, fit.states.state)
    for number, (parameter, element, _) in enumerate(equations.devices):
        table, is_free = parameter.rows(scans.network), scans.guessed[:, equations.first_device + number]
        name = table.index[element]
        if not is_free[-1]:
            warnings.append(
                f"The meters show a change in the grid at {scans.times[is_free.sum()]:%Y-%m-%d %H:%M} UTC. "
                f"The {parameter.name} of {PLACES[parameter.table]} {name} is fitted to the readings since then."
            )
        elif _has_moved(fit, number) and not scans.unlogged_shifters(parameter)[element]:
            position = moved.columns[parameter.column][fit.states.solved, element]
            logged = np.mean(scans.past.columns[parameter.column][:, element])
            nominal = float(table[parameter.column].iloc[element])
            mean = nominal + position.mean() - logged if parameter.is_additive else nominal * position.mean() / logged
            note = "moved between {:.4g} and {:.4g}, off the log".format(*np.quantile(position, [0.02, 0.98]))
            rows.append((parameter.name, name, nominal, mean, note))

    tests = pd.DataFrame(rows, columns=["kind", "id", "nominal", "estimate", "note"])
    for kind, names in tests.groupby("kind")["id"]:
        warnings.append(
            f"The {kind} moves at {listed_ids(names)}, and no schedule says so. Margins cover how it moved. "
            "Its past positions in `schedules` would sharpen the fit."
        )
    return tests.assign(p_value=float(np.exp(-switching_price(scans) / 2)), error=0.0), warnings


def device_history(fit: Fit) -> DeviceHistory | None:
    """Of the devices that moved off the log, and of the taps and shunts that moved in it but have no plan ahead."""
    scans, equations, solved = fit.scans, fit.scans.equations, fit.states.solved
    unlogged = [
        (parameter, element)
        for parameter, element, _ in scans.devices_free_at_the_end
        if not scans.unlogged_shifters(parameter)[element]
    ]
    unplanned = [
        (parameter, int(element))
        for parameter in fit.unknowns.parameters
        if parameter.column in REGULATING_COLUMNS
        for element in np.flatnonzero(_is_unplanned(fit, parameter))
    ]
    devices = list(dict.fromkeys([*unlogged, *unplanned]))
    if not devices:
        return None

    moved = equations.moved(fit.past, fit.states.state)
    position = np.column_stack([moved.columns[parameter.column][solved, element] for parameter, element in devices])
    # A finding puts a device at its mean position. Any other stays where the log left it.
    found = [device[:2] for number, device in enumerate(equations.devices) if _has_moved(fit, number)]
    as_logged = [scans.logged.columns[parameter.column][-1, element] for parameter, element in devices]
    usual = np.where([device in found for device in devices], position.mean(axis=0), as_logged)
    bus = np.array([_regulated_bus(fit, parameter, element) for parameter, element in devices])
    voltage_pu = fit.states.state[solved][:, equations.n_bus + bus]
    columns = tuple(parameter.column for parameter, _ in devices)
    return DeviceHistory(columns, np.array([element for _, element in devices]), position, usual, bus, voltage_pu)


def held_voltages(fit: Fit) -> tuple[Annotated[Ints, "n_supply"], Annotated[Floats, "n_scan n_supply"]]:
    """The buses whose held voltage is seen to leave its setpoint, and by how much it did, without the noise."""
    scans, equations, solved = fit.scans, fit.scans.equations, fit.states.solved
    if not equations.sees_voltages:
        return np.zeros(0, int), np.zeros((0, 0))
    is_estimated = (scans.has_meter | (fit.noise.sigma[equations.inputs] > 0))[equations.voltages]
    buses = np.flatnonzero(equations.held & is_estimated)
    entry = equations.n_bus + buses
    setpoint_pu = rows_of(scans.past.columns["v_set_pu"], solved)[:, buses]
    off_pu = fit.states.state[solved][:, entry] - setpoint_pu
    off_pu[_cannot_hold(fit, buses)] = 0

    level_pu, variance = off_pu.mean(axis=0), off_pu.var(axis=0)
    error_pu = fit.input_error[entry]
    # An estimate that follows a meter swings by its noise too. With no meter, it swings by less than the truth.
    unmetered_variance = np.maximum(variance, fit.noise.sigma[equations.n_meter + entry] ** 2)
    true_variance = np.where(scans.has_meter[entry], np.maximum(variance - error_pu**2, 0), unmetered_variance)
    swing_pu = (off_pu - level_pu) * np.sqrt(true_variance / np.maximum(variance, 1e-300))
    if scans.history.traits.has_substation:
        return buses, level_pu + swing_pu

    gain_error = np.hypot(fit.gain_sigma, fit.noise.gain_bias)[equations.n_meter + entry]
    level_error_pu = np.hypot(gain_error, error_pu * np.sqrt(fit.dispersion / len(off_pu)))
    is_off = abs(level_pu) > CLEAR_Z * level_error_pu
    is_swinging = true_variance > (CLEAR_SWING**2 - 1) * error_pu**2
    is_shown = is_off | is_swinging
    return buses[is_shown], (level_pu + swing_pu)[:, is_shown]


def _has_moved(fit: Fit, device: int) -> bool:
    """Whether a device is free to the end, and left its logged position by more than its estimate errs."""
    entry = fit.scans.equations.first_device + device
    departure = fit.states.state[fit.states.solved, entry]
    is_clear = np.sqrt(np.mean(departure**2)) > CLEAR_SWING * fit.input_error[entry]
    return bool(fit.scans.guessed[-1, entry] and is_clear)


def _is_unplanned(fit: Fit, parameter: Parameter) -> Annotated[Bools, "n_element"]:
    """Where the log has this parameter move more than once, and the network has no value for it ahead."""
    scans, table = fit.scans, parameter.rows(fit.scans.network)
    logged, changes = scans.logged.columns[parameter.column][:, : len(table)], scans.network.changes
    has_moved = np.count_nonzero(np.diff(logged, axis=0), axis=0) > 1
    if changes is None:
        return has_moved
    end_of_history = scans.times[-1] + pd.Timedelta(hours=scans.step_h)
    is_plan = (changes["column"] == parameter.column) & (changes["start"] >= end_of_history)
    return has_moved & ~table.index.isin(changes.loc[is_plan, "id"])


def _regulated_bus(fit: Fit, parameter: Parameter, element: int) -> int:
    """A shunt's own bus, or the end of a transformer whose voltage is steadier. -1 if a generator holds that."""
    equations, network = fit.scans.equations, fit.scans.network
    if parameter.column not in REGULATING_COLUMNS:
        return -1
    near = [element] if parameter.table == "buses" else [network.from_index[element], network.to_index[element]]
    free = np.array([bus for bus in near if not equations.held[bus]], int)
    swing_pu = fit.states.state[fit.states.solved][:, equations.n_bus + free].std(axis=0)
    return int(free[swing_pu.argmin()]) if len(free) else -1


def _cannot_hold(fit: Fit, buses: Ints) -> Annotated[Bools, "n_scan n_supply"]:
    """Where a unit is off or at a reactive limit. Its voltage then follows the grid, not its setpoint."""
    scans, equations, network, solved = fit.scans, fit.scans.equations, fit.scans.network, fit.states.solved
    is_idle = ~rows_of(scans.holds_voltage, solved)[:, buses] & scans.history.traits.holds_voltages
    if not (scans.history.reactive_limits and scans.history.traits.holds_voltages):
        return np.broadcast_to(is_idle, (solved.sum(), len(buses)))

    n_bus = len(network.buses)
    injection = equations.read(fit.past, fit.states.state)[solved, equations.inputs] * network.base_mva
    level = load_level(network, injection[:, :n_bus], scans.has_meter[:n_bus])
    load_mvar = np.outer(level, network.buses["load_mvar"].to_numpy(float)[buses])
    unit_mvar = injection[:, equations.n_bus + buses] + load_mvar
    least_mvar = np.bincount(network.unit_index, network.units["q_min_mvar"], n_bus)[buses]
    most_mvar = np.bincount(network.unit_index, network.units["q_max_mvar"], n_bus)[buses]
    near_mvar = NEAR_LIMIT_SHARE * (np.nan_to_num(most_mvar - least_mvar, posinf=0) + 2 * abs(load_mvar))
    is_at_most = unit_mvar > most_mvar - near_mvar
    is_at_least = unit_mvar < least_mvar + near_mvar
    return is_idle | is_at_most | is_at_least
