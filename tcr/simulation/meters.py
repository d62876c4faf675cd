"""Simulated meter readings."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tcr.arrays import Floats
from tcr.model.network import Network
from tcr.simulation.operation import Operation
from tcr.simulation.plant import respond
from tcr.simulation.scenario import Scenario, Truth

TAIL_DEGREES = 4
MISSING_SHARE = 0.05
DROPOUT_SHARE = 0.002
# A line's meter is good to this share of its rating, or of the largest range that is made.
METER_SHARE, LARGEST_METER_MW = 0.01, 500.0
GRID_VOLTAGE_SIGMA_PU = 0.002
LINES_AN_AMMETER = 2


@dataclass(frozen=True, eq=False)
class Meters:
    """True values of one kind, hours by ids. Without `sigma` they are read exactly, as settlement data are.

    `end` is the end of its line that a meter sits at. `memory` is the correlation of one reading's error with the next.
    A meter with a `deadband` repeats its last value until it has moved by that much.
    """

    kind: str
    ids: pd.Index
    values: Floats
    sigma: Floats | float | None = None
    end: str | None = None
    memory: float = 0.0
    deadband: Floats | float | None = None


def flow_meters(network: Network, truth: Truth, history: Operation, *, reactive: bool = False) -> list[Meters]:
    """A meter on every line, and the injection of every bus.

    With `reactive`, Mvar and voltages too, and an ammeter at the to end of every other line whose kV is known.
    """
    response, live = respond(truth, "dc", history), np.flatnonzero(network.live)
    lines, buses = network.lines.index, network.buses.index
    sigma_mw = METER_SHARE * np.minimum(network.lines["rating_mw"].to_numpy(float), LARGEST_METER_MW)
    meters = [
        Meters("flow_mw", lines[live], response.flow_mw[:, live], sigma_mw[live]),
        Meters("injection_mw", buses, response.injection_mw),
    ]
    if not reactive:
        return meters
    amperes_per_mva = 1000 / (np.sqrt(3) * network.buses["kv"].to_numpy(float)[network.to_index])
    current_a = abs(response.to_mva) / response.voltage_pu[:, network.to_index] * amperes_per_mva
    ammeters = live[np.isfinite(amperes_per_mva[live])][::LINES_AN_AMMETER]
    return [
        *meters,
        Meters("flow_mvar", lines[live], response.from_mva.imag[:, live], sigma_mw[live]),
        Meters("current_a", lines[ammeters], current_a[:, ammeters], (sigma_mw * amperes_per_mva)[ammeters], "to"),
        Meters("injection_mvar", buses, response.injection_mvar),
        Meters("voltage_pu", buses, response.voltage_pu, GRID_VOLTAGE_SIGMA_PU),
    ]


def wandering(shocks: Floats, memory: float) -> Floats:
    """Independent `shocks` of unit spread, made to follow each other down the rows with the correlation `memory`."""
    if not memory:
        return shocks
    fresh = np.sqrt(1 - memory**2)
    return lfilter([fresh], [1, -memory], shocks, axis=0, zi=(1 - fresh) * shocks[:1])[0]


def read_meters(times: pd.DatetimeIndex, meters: list[Meters], scenario: Scenario) -> pd.DataFrame:
    """The measurements table. Kinds and ids are categoricals, so that ten million rows stay small."""
    kinds = pd.Index([meter.kind for meter in meters])
    ids = pd.Index(np.concatenate([meter.ids for meter in meters])).unique()
    parts = []
    for number, meter in enumerate(meters):
        values, sigma = _read(meter, scenario)
        hour, place = np.nonzero(np.isfinite(values))
        part = {
            "time": times[hour],
            "kind": pd.Categorical.from_codes(np.full(len(hour), number), kinds),
            "id": pd.Categorical.from_codes(ids.get_indexer(meter.ids)[place], ids),
            "value": values[hour, place],
        }
        if any(other.end for other in meters):
            part["end"] = pd.Categorical([meter.end], ["from", "to"]).repeat(len(hour))
        parts.append(pd.DataFrame(part if scenario.field else part | {"sigma": sigma[place]}))
    return pd.concat(parts, ignore_index=True)


def _read(meter: Meters, scenario: Scenario) -> tuple[Floats, Floats]:
    """Readings, NaN where missing, and each meter's standard deviation."""
    shape, random = meter.values.shape, scenario.random(meter.kind)
    if meter.sigma is None:
        return meter.values, np.full(shape[1], np.nan)
    sigma = scenario.noise * np.broadcast_to(meter.sigma, shape[1])
    if not scenario.field:
        values = meter.values + sigma * wandering(random.standard_normal(shape), meter.memory)
        return _as_shown(meter, _held(meter, values)), sigma
    shocks = random.standard_t(TAIL_DEGREES, shape) * np.sqrt(1 - 2 / TAIL_DEGREES)
    values = _held(meter, meter.values + sigma * wandering(shocks, meter.memory))
    chance = random.random(shape)
    values[chance < MISSING_SHARE + DROPOUT_SHARE] = 0.0
    values[(chance < MISSING_SHARE) | np.isnan(meter.values)] = np.nan
    return _as_shown(meter, values), sigma


def _held(meter: Meters, values: Floats) -> Floats:
    if meter.deadband is not None:
        for last, now in pairwise(values):
            np.copyto(now, last, where=abs(now - last) < meter.deadband)
    return values


def _as_shown(meter: Meters, values: Floats) -> Floats:
    """An ammeter shows no sign."""
    return abs(values) if meter.kind == "current_a" else values
