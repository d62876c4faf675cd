"""The inputs of each past power flow: read where there is a meter, and otherwise guessed, as pseudo-measurements."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.discovery import buses, statistics
from tcr.discovery.history import Readings
from tcr.model.network import Network
from tcr.model.traits import Traits

# A guessed load's standard deviation, as a share of the network's own: loads range from about half to all of that.
GUESS_SHARE = 0.5
# A unit's size is judged from its reactive range, at the usual rated power factor of 0.9.
MW_PER_MVAR = 2.0
# A gap is filled from the readings beside it, which may lie at the other end of the meter's usual swing.
GAP_SWINGS = 2.0
# Even a meter that never moved may have done so in its gap: by this share of its reading.
LEAST_SWING = 0.005
# A voltage that nothing holds lies about this far from the setpoint.
UNHELD_PU = 0.05


@dataclass(frozen=True, eq=False)
class Inputs:
    """One kind of input, in its meters' unit. A value that is `guessed` is off by about `guess_sigma`."""

    value: Annotated[Floats, "n_scan n_bus"]
    guessed: Annotated[Bools, "n_scan n_bus"]
    guess_sigma: Annotated[Floats, "n_bus"]
    has_meter: Annotated[Bools, "n_bus"]

    def where(self, buses: Bools, other: Inputs) -> Inputs:
        """These inputs at `buses`, and the other's elsewhere."""
        return Inputs(*(np.where(buses, ours, vars(other)[name]) for name, ours in vars(self).items()))

    def with_spare_buses(self, count: int) -> Inputs:
        """A spare bus injects exactly nothing."""
        return Inputs(*(np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, count)]) for each in vars(self).values()))


def real_injections(network: Network, readings: Readings | None, n_scan: int, traits: Traits, *, dc: bool) -> Inputs:
    """Generation and links less load. A bus with no meter, load, unit or link injects exactly nothing.

    An unmetered load follows the metered ones. Unmetered units share the rest, unless a substation supplies it.
    """
    load_mw = network.own_loads(with_shunts=dc)[0]
    link_mw = network.link_injection_mw
    has_unit = buses.has_unit(network)

    range_mvar = _range_mvar(network)
    even_share_mw = abs(load_mw).sum() / max(has_unit.sum(), 1)
    unit_mw = np.where(range_mvar > 0, MW_PER_MVAR * range_mvar, even_share_mw)
    size_mw = abs(load_mw) + abs(link_mw) + buses.has_unit_or_link(network) * unit_mw
    mw = _with_readings(np.zeros((n_scan, len(load_mw))), GUESS_SHARE * size_mw, readings)

    unmetered = ~mw.has_meter
    guessed_load_mw = np.outer(load_level(network, mw.value, mw.has_meter), load_mw[unmetered])
    mw.value[:, unmetered] = link_mw[unmetered] - guessed_load_mw
    is_sharing = unmetered & (has_unit | (network.buses["role"].to_numpy() == "reference"))
    if is_sharing.any() and not traits.has_substation:
        mw.value[:, is_sharing] -= mw.value.sum(axis=1, keepdims=True) / is_sharing.sum()
    return mw


def reactive_injections(network: Network, readings: Readings | None, mw: Inputs, traits: Traits) -> Inputs:
    """Unmetered Mvar follow the load's power factor.

    That is a guess, unless no generator holds a voltage. A feeder's voltages cannot tell Mvar from resistance.
    """
    load_mw, load_mvar = network.own_loads(with_shunts=False)
    has_unit = buses.has_unit(network)
    is_plain_load = ~has_unit & (load_mw != 0)
    at_usual_level = -np.outer(load_level(network, mw.value, mw.has_meter), load_mvar)
    guess = np.where(is_plain_load, mw.value * network.mvar_per_mw, at_usual_level)

    if traits.holds_voltages:
        doubted_mvar = np.hypot(load_mw, load_mvar)
    else:
        doubted_mvar = abs(load_mvar) * (has_unit | ~mw.has_meter)
    return _with_readings(guess, GUESS_SHARE * (_range_mvar(network) + doubted_mvar), readings)


def held_voltages(
    setpoint_pu: Floats, is_holding: Annotated[Bools, "n_scan n_bus"], readings: Readings | None
) -> Inputs:
    """A bus's measured voltage, or else its setpoint. So no reactive limit enters a fit."""
    guess = np.broadcast_to(setpoint_pu, is_holding.shape).copy()
    voltage = _with_readings(guess, np.where(is_holding.all(axis=0), 0.0, UNHELD_PU), readings)
    voltage.guessed[:, ~voltage.has_meter] = ~is_holding[:, ~voltage.has_meter]
    return voltage


def load_level(network: Network, injection_mw: Floats, has_meter: Bools) -> Annotated[Floats, "n_scan"]:
    """The metered loads as a share of the network's own."""
    load_mw = network.buses["load_mw"].to_numpy(float)
    is_gauge = (load_mw > 0) & ~buses.has_unit(network) & has_meter
    if not is_gauge.any():
        return np.ones(len(injection_mw))
    return abs(injection_mw[:, is_gauge]).sum(axis=1) / load_mw[is_gauge].sum()


def _range_mvar(network: Network) -> Annotated[Floats, "n_bus"]:
    """The most Mvar that a bus's units can give or take. No unit counts for more than the whole load."""
    unit_mvar = network.units[["q_min_mvar", "q_max_mvar"]].abs().max(axis=1).fillna(0)
    whole_load_mw = network.buses["load_mw"].abs().sum()
    return np.bincount(network.unit_index, unit_mvar.clip(upper=whole_load_mw), len(network.buses)).astype(float)


def _with_readings(guess: Floats, guess_sigma: Floats, readings: Readings | None) -> Inputs:
    """The guesses, overwritten at the metered buses. Gaps are interpolated."""
    inputs = Inputs(guess, np.ones(guess.shape, bool), guess_sigma, np.zeros(guess.shape[1], bool))
    if readings is None:
        return inputs
    is_gap = np.isnan(readings.value)
    is_alive = (~is_gap).sum(axis=0) >= min(statistics.FEWEST_TO_OUTVOTE, len(is_gap))
    metered = readings.positions[is_alive]
    inputs.value[:, metered] = readings.value[:, is_alive]
    inputs.guessed[:, metered] = is_gap[:, is_alive]
    inputs.has_meter[metered] = True

    has_gaps = is_alive & is_gap.any(axis=0)
    value, gappy = readings.value[:, has_gaps], readings.positions[has_gaps]
    level = statistics.mean(value)
    swing = np.sqrt(statistics.mean((value - level) ** 2))
    inputs.value[:, gappy] = pd.DataFrame(value).interpolate(limit_direction="both").to_numpy()
    gap_sigma = GAP_SWINGS * np.maximum(swing, LEAST_SWING * abs(level))
    if readings.hold_sigma is not None:
        # A dead-band hides swings, and a gap that is filled from a held value shares that value's error.
        gap_sigma = np.hypot(gap_sigma, readings.hold_sigma[:, has_gaps].max(axis=0))
    # A few readings say little of the swing, so the less a meter has read, the closer it comes to none at all.
    missing_share = is_gap[:, has_gaps].mean(axis=0)
    gap_sigma = np.maximum(gap_sigma, missing_share * inputs.guess_sigma[gappy])
    # The scans of one gap share the error of its filling, so together they must count as one guess.
    inputs.guess_sigma[gappy] = gap_sigma * np.sqrt(_mean_gap_length(is_gap[:, has_gaps]))
    return inputs


def _mean_gap_length(is_gap: Annotated[Bools, "n_scan n_meter"]) -> Annotated[Floats, "n_meter"]:
    """The length in scans of the gap that a missing reading lies in, on average."""
    edges = np.diff(np.pad(is_gap.T.astype(np.int8), [(0, 0), (1, 1)]))
    meter, first = np.nonzero(edges > 0)
    length = np.nonzero(edges < 0)[1] - first
    return np.asarray(np.bincount(meter, length**2, is_gap.shape[1]) / is_gap.sum(axis=0))
