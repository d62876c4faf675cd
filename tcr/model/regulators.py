"""Tap changers and switched shunts that hold a voltage by themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network

TAP, SHUNT = "tap", "shunt_mvar"
_TABLES = {TAP: ("lines", "tap_min", "tap_max"), SHUNT: ("buses", "shunt_min_mvar", "shunt_max_mvar")}
# Where in its band a voltage rests depends on the hours before. It is taken to be unknown by up to this, which is about
# one step of a tap changer.
RESTING_PU = 0.0125


@dataclass(frozen=True, eq=False)
class Droop:
    """Within its band a regulator lets the voltage drift, so a high voltage comes to rest higher than a low one.

    The *idle* voltage is the bus's with all regulators at their `usual` positions. The point of rest rises by `share`
    of what that is above the middle of its past range, and by no more beyond the range.
    """

    share: Annotated[Floats, "n_regulator"]
    usual: Annotated[Floats, "n_regulator"]
    lowest_pu: Annotated[Floats, "n_regulator"]
    highest_pu: Annotated[Floats, "n_regulator"]

    def rise_pu(self, idle_pu: Annotated[Floats, "n_regulator n_any"]) -> Annotated[Floats, "n_regulator n_any"]:
        lowest_pu, highest_pu = self.lowest_pu[:, None], self.highest_pu[:, None]
        return self.share[:, None] * (np.clip(idle_pu, lowest_pu, highest_pu) - (lowest_pu + highest_pu) / 2)


@dataclass(frozen=True, eq=False)
class Regulators:
    """Each moves within its range until its bus has the sampled voltage.

    Attributes:
        kind: `TAP` or `SHUNT`, which is the column of the network that it moves.
        element: the position of its line, or of its shunt's bus.
        bus: the position of the bus whose voltage it holds.
        lowest: the lower end of its range: a ratio, or the whole of that bus's `shunt_mvar`.
        highest: the upper end.
        voltage_pu: where that voltage comes to rest, joint with the other error samples.
        deadband_pu: how far the voltage may be from that, either way, before it moves.
        droop: how the point of rest follows the voltage that the bus would have had without any move. It may
            cover only the first regulators.
    """

    kind: Annotated[np.ndarray, "n_regulator"]
    element: Annotated[Ints, "n_regulator"]
    bus: Annotated[Ints, "n_regulator"]
    lowest: Annotated[Floats, "n_regulator"]
    highest: Annotated[Floats, "n_regulator"]
    voltage_pu: Annotated[Floats, "n_regulator n_sample"]
    deadband_pu: Annotated[Floats, "n_regulator"] | float = 0.0
    droop: Droop | None = None

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def is_tap(self) -> Annotated[Bools, "n_regulator"]:
        return np.asarray(self.kind) == TAP

    def positions(self, network: Network) -> Annotated[Floats, "n_regulator"]:
        """Where the network has each."""
        is_tap = self.is_tap
        positions = np.empty(len(self))
        positions[is_tap] = network.lines[TAP].to_numpy(float)[self.element[is_tap]]
        positions[~is_tap] = network.buses[SHUNT].to_numpy(float)[self.element[~is_tap]]
        return positions


def with_declared(seen: Regulators | None, network: Network, n_sample: int) -> Regulators | None:
    """The regulators that the readings have shown, and the others that the network declares. None if there are none."""
    parts = [] if seen is None else [seen]
    for kind in _TABLES:
        seen_elements = [] if seen is None else seen.element[np.asarray(seen.kind) == kind]
        parts.append(_declared(network, kind, seen_elements, n_sample))
    if not any(map(len, parts)):
        return None
    return Regulators(
        kind=np.concatenate([part.kind for part in parts]),
        element=np.concatenate([part.element for part in parts]),
        bus=np.concatenate([part.bus for part in parts]),
        lowest=np.concatenate([part.lowest for part in parts]),
        highest=np.concatenate([part.highest for part in parts]),
        voltage_pu=np.concatenate([part.voltage_pu for part in parts]),
        deadband_pu=np.concatenate([np.broadcast_to(part.deadband_pu, len(part)) for part in parts]),
        droop=None if seen is None else seen.droop,
    )


def _declared(network: Network, kind: str, passed_over: Ints | list[int], n_sample: int) -> Regulators:
    table_name, lowest, highest = _TABLES[kind]
    table: pd.DataFrame = getattr(network, table_name)
    held_bus = network.buses.index.get_indexer(table["held_bus"])
    element = np.setdiff1d(np.flatnonzero(held_bus >= 0), passed_over)
    own = table.iloc[element]

    min_pu = own["held_min_pu"].to_numpy(float)
    max_pu = own["held_max_pu"].to_numpy(float)
    half_band_pu = (max_pu - min_pu) / 2
    resting_pu = np.minimum(half_band_pu, RESTING_PU)
    voltage_pu = (min_pu + half_band_pu)[:, None] + resting_pu[:, None] * _places_in_band(held_bus[element], n_sample)
    return Regulators(
        kind=np.full(len(element), kind, object),
        element=element,
        bus=held_bus[element],
        lowest=own[lowest].to_numpy(float),
        highest=own[highest].to_numpy(float),
        voltage_pu=voltage_pu,
        deadband_pu=half_band_pu - resting_pu,
    )


def _places_in_band(buses: Ints, n_sample: int) -> Annotated[Floats, "n_regulator n_sample"]:
    """Even draws from -1 to 1 for each bus. All lag behind one load, so in every other sample all have the same."""
    places = np.empty((len(buses), n_sample))
    for row, bus in enumerate(buses.tolist()):
        places[row] = np.random.default_rng([1, bus]).uniform(-1, 1, n_sample)
    places[:, ::2] = np.random.default_rng(0).uniform(-1, 1, n_sample)[::2]
    return places
