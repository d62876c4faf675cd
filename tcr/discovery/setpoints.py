"""How far the voltages that units hold were from their setpoints."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.inputs import load_level
from tcr.discovery.estimator.past import rows_of
from tcr.discovery.estimator.states import States, estimate_states

# A held voltage leaves its setpoint if it is off by four standard errors, or swings twice as far as its estimate errs.
CLEAR_Z, CLEAR_SWING = 4.0, 2.0
# A unit is at a reactive limit within this share of its range, and of the guessed load at its bus.
NEAR_LIMIT_SHARE = 0.1


class Supply(NamedTuple):
    """The `buses` whose held voltage is seen to leave its setpoint, and by how much it did, without the noise."""

    buses: Annotated[Ints, "n_supply"]
    off_pu: Annotated[Floats, "n_scan n_supply"]


def held_voltages(fit: Fit) -> Supply:
    """In the scans that are solved."""
    scans, equations, solved = fit.scans, fit.scans.equations, fit.states.solved
    if not equations.sees_voltages:
        return Supply(np.zeros(0, int), np.zeros((fit.states.solved.sum(), 0)))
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
        return Supply(buses, level_pu + swing_pu)

    gain_error = np.hypot(fit.gain_sigma, fit.noise.gain_bias)[equations.n_meter + entry]
    level_error_pu = np.hypot(gain_error, error_pu * np.sqrt(fit.dispersion / len(off_pu)))
    is_off = abs(level_pu) > CLEAR_Z * level_error_pu
    is_swinging = true_variance > (CLEAR_SWING**2 - 1) * error_pu**2
    is_shown = is_off | is_swinging
    return Supply(buses[is_shown], (level_pu + swing_pu)[:, is_shown])


def states_at_setpoints(fit: Fit, supply: Supply) -> States:
    """The solved scans' states, estimated again with the held voltages where a repair's samples have them.

    The errors of their voltmeters would otherwise pass for differences between those voltages and all others.
    """
    solved, equations = fit.states.solved, fit.scans.equations
    scans, past, states = fit.scans.take(solved), fit.past.take(solved), fit.states.take(solved)
    voltage_pu = np.broadcast_to(past.columns["v_set_pu"], (len(scans), equations.n_bus)).copy()
    voltage_pu[:, supply.buses] += supply.off_pu
    buses = np.flatnonzero(equations.held)
    entry = equations.n_bus + buses
    state = states.state.copy()
    state[:, entry] = np.where(_cannot_hold(fit, buses), state[:, entry], voltage_pu[:, buses])

    is_set = np.isin(np.arange(equations.n_reading), equations.n_meter + entry)
    as_read = equations.read(past, state, scans.targets(np.s_[:]).pinned)
    scans = replace(
        scans,
        value=np.where(is_set, as_read, scans.value),
        hold_variance=scans.hold_variance * ~is_set,
        guessed=scans.guessed & ~is_set[equations.inputs],
    )
    again = estimate_states(scans, past, fit.noise.take(solved).trusting(is_set), states)
    return states.with_solved(again)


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
