"""What moved by itself in the history, and so may move in the hours to repair: taps, shunts and angles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.past import PastNetwork
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.states import States, power_flows
from tcr.discovery.estimator.topology import switching_price
from tcr.discovery.findings import PLACES
from tcr.discovery.setpoints import CLEAR_SWING, Supply, states_at_setpoints
from tcr.model.parameters import Parameter
from tcr.names import listed_ids

# The columns that a device may change in order to hold a voltage.
REGULATING_COLUMNS = ("tap", "shunt_mvar")


@dataclass(frozen=True, eq=False)
class DeviceHistory:
    """Each device's `column` and `element`, and its `position` in each scan, in that column's unit.

    `usual` is the position that a repair takes it to have. `bus` is the one whose voltage it may hold, or -1, and
    `voltage_pu` what that was. `idle_pu` is what it would have been with all devices at their usual positions.
    """

    column: tuple[str, ...]
    element: Annotated[Ints, "n_device"]
    position: Annotated[Floats, "n_scan n_device"]
    usual: Annotated[Floats, "n_device"]
    bus: Annotated[Ints, "n_device"]
    voltage_pu: Annotated[Floats, "n_scan n_device"]
    idle_pu: Annotated[Floats, "n_scan n_device"] | None = None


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


def device_history(fit: Fit, supply: Supply) -> DeviceHistory | None:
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
    columns, elements = tuple(parameter.column for parameter, _ in devices), np.array([each for _, each in devices])
    if (bus < 0).all():
        return DeviceHistory(columns, elements, position, usual, bus, np.ones(position.shape))

    states = states_at_setpoints(fit, supply)
    past = fit.past.take(solved).with_true_meters()
    idle = _with_devices_at(scans.take(solved), past, states, dict(zip(devices, usual, strict=True)))
    voltage_pu, idle_pu = (each.state[:, equations.n_bus + bus] for each in (states, idle))
    return DeviceHistory(columns, elements, position, usual, bus, voltage_pu, idle_pu)


def _with_devices_at(
    scans: Scans, past: PastNetwork, states: States, positions: dict[tuple[Parameter, int], float]
) -> States:
    """The power flows of the same injections and held voltages. A scan that has none keeps its state."""
    equations = scans.equations
    value = equations.read(past, states.state, scans.targets(np.s_[:]).pinned)
    # The networks take in the devices' moves, so that the states need none.
    value[:, equations.inputs][:, equations.positions] = 0
    columns = {column: values.copy() for column, values in equations.moved(past, states.state).columns.items()}
    for (parameter, element), position in positions.items():
        columns[parameter.column][:, element] = position
    flows = power_flows(replace(scans, value=value), replace(past, columns=columns), states)
    return states.with_solved(flows)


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
