"""The plant's history, as its meters give it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network
from tcr.simulation.meters import GRID_VOLTAGE_SIGMA_PU, Meters, read_meters
from tcr.simulation.real_plant.behaviour import Behaviour
from tcr.simulation.real_plant.solver import Solved
from tcr.simulation.scenario import Scenario

# Noise and dead-band, as shares of a power meter's range.
NOISE_SHARE, DEADBAND_SHARE = 0.005, 0.015
# No meter's range is under this share of the usual line's flow.
LEAST_RANGE_SHARE = 0.1
GAIN_ERRORS = (0.003, 0.02)
# A voltage transformer is of a better class.
VOLTAGE_GAIN_SHARE, VOLTAGE_DEADBAND_PU = 0.25, 0.004
METERED_SHARE = 0.75
LONGEST_DELAY_H = 5 / 60


def readings(
    network: Network, times: pd.DatetimeIndex, history: list[Solved], behaviour: Behaviour, scenario: Scenario
) -> pd.DataFrame:
    """MW and Mvar at each line's from end and at each bus, and voltages. `network` is the model."""
    random, buses = scenario.random("scada"), len(network.buses)
    flow_mva = np.array([hour.from_mva for hour in history])
    injection_mva = np.array([hour.injection_mva[:buses] for hour in history])
    voltage_pu = np.array([hour.voltage_pu[:buses] for hour in history])
    delay_h = behaviour.skew * random.uniform(0, LONGEST_DELAY_H, buses)

    def gains(count: int) -> Floats:
        return behaviour.gain * random.uniform(*GAIN_ERRORS, count) * random.choice([-1, 1], count)

    def meters(kind: str, ids: pd.Index, true: Floats, bus: Ints, gain: Floats, has_meter: Bools) -> Meters:
        since_last_hour = np.diff(true, axis=0, prepend=true[:1])
        sensed = (true - delay_h[bus] * since_last_hour) * (1 + gain)
        return Meters(kind, ids[has_meter], sensed[:, has_meter])

    on_line = random.random(len(network.lines)) < (METERED_SHARE if behaviour.partial else 1)
    on_bus = (abs(injection_mva) > 0).any(axis=0) | (not behaviour.partial)
    least_range_mva = LEAST_RANGE_SHARE * abs(flow_mva).mean()
    every = []
    for name, ids, true_mva, bus, has_meter in (
        ("flow", network.lines.index, flow_mva, network.from_index, on_line),
        ("injection", network.buses.index, injection_mva, np.arange(buses), on_bus),
    ):
        # MW and Mvar come from the same instrument transformers, and so share their gain.
        gain = gains(len(ids))
        range_mva = np.maximum(abs(true_mva).max(axis=0), least_range_mva)[has_meter]
        deadband = DEADBAND_SHARE * range_mva if behaviour.deadband else None
        for unit, true in (("mw", true_mva.real), ("mvar", true_mva.imag)):
            exact = meters(f"{name}_{unit}", ids, true, bus, gain, np.asarray(has_meter))
            every.append(replace(exact, sigma=NOISE_SHARE * range_mva, deadband=deadband))

    gain = VOLTAGE_GAIN_SHARE * gains(buses)
    exact = meters("voltage_pu", network.buses.index, voltage_pu, np.arange(buses), gain, np.ones(buses, bool))
    deadband_pu = VOLTAGE_DEADBAND_PU if behaviour.deadband else None
    every.append(replace(exact, sigma=GRID_VOLTAGE_SIGMA_PU, deadband=deadband_pu))
    return read_meters(times, every, scenario)
