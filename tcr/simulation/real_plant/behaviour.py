"""What the plant does that its model does not say."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.network import Network
from tcr.simulation.faults import busiest_in_meshes
from tcr.simulation.real_plant.solver import Regulators

REGULATORS_OF_A_KIND = 4
# A usual tap changer: 8 steps of 1.25% either way, and a band a little wider than a step.
TAP_STEP, TAP_STEPS, TAP_HALF_BAND_PU = 0.0125, 8, 0.008
# A bank of four steps either way, each of this share of its bus's MW load.
SHUNT_STEP_SHARE, SHUNT_STEPS, SHUNT_HALF_BAND_PU = 0.08, 4, 0.006
WRONG_SHIFT_DEG = (1.5, 3.0)
# A busbar is split so that each part keeps at least this many lines.
LINES_A_BUSBAR = 2


@dataclass(frozen=True)
class Behaviour:
    """What a simulated plant has besides two wrong reactances, shared losses and noise on every meter.

    Attributes:
        gain: each meter reads 0.3 to 2% high or low.
        deadband: a meter holds its value until that moves by 1.5% of its range.
        partial: a quarter of the lines have no meter, nor have the buses with neither load nor unit.
        skew: each substation's readings are up to five minutes old.
        regulating: tap changers and switched shunts hold voltages, and nobody logs their positions.
        setpoints: the units' voltage set-points move with the day. They are logged and scheduled.
        wrong_shift: one line has a phase shift that the model lacks.
        reactive_limits: units stop holding their voltage at their Mvar limits, as the study says they do.
        split: a busbar has been split for the last three days, off the log.
    """

    gain: bool = False
    deadband: bool = False
    partial: bool = False
    skew: bool = False
    regulating: bool = False
    setpoints: bool = False
    wrong_shift: bool = False
    reactive_limits: bool = False
    split: bool = False


def tap_changers(network: Network, usual_pu: Annotated[Floats, "n_bus"]) -> Regulators:
    """The first transformers whose to end is a load bus each hold that bus at its usual voltage."""
    is_load_bus = (network.buses["role"] == "pq").to_numpy()
    able = np.flatnonzero((network.lines["tap"] != 1).to_numpy() & is_load_bus[network.to_index])
    one_a_bus = np.sort(np.unique(network.to_index[able], return_index=True)[1])
    lines = able[one_a_bus][:REGULATORS_OF_A_KIND]
    buses = network.to_index[lines]
    return Regulators(lines, buses, np.full(len(lines), TAP_STEP), usual_pu[buses], -1, TAP_STEPS, TAP_HALF_BAND_PU)


def switched_shunts(network: Network, usual_pu: Annotated[Floats, "n_bus"], taps: Regulators) -> Regulators:
    """At the largest loads whose voltage nothing else holds."""
    is_free = (network.buses["role"] == "pq").to_numpy(copy=True)
    is_free[taps.bus] = False
    load_mw = network.buses["load_mw"].to_numpy(float)
    buses = np.argsort(-load_mw * is_free, kind="stable")[:REGULATORS_OF_A_KIND]
    step_mvar = SHUNT_STEP_SHARE * load_mw[buses]
    return Regulators(buses, buses, step_mvar, usual_pu[buses], 1, SHUNT_STEPS, SHUNT_HALF_BAND_PU)


def with_wrong_shift(network: Network, loading: Floats, random: np.random.Generator) -> tuple[Network, str]:
    """The network with a shift on a busy transformer or, failing that, on a busy line without charging; and its id."""
    can_shift = (network.lines["b_pu"] == 0).to_numpy()
    meshed = busiest_in_meshes(network, loading, len(network.lines))
    line = random.choice(meshed[can_shift[meshed]][:3])
    shift_deg = network.lines["shift_deg"].to_numpy(float, copy=True)
    shift_deg[line] += random.uniform(*WRONG_SHIFT_DEG) * random.choice([-1, 1])
    return replace(network, lines=network.lines.assign(shift_deg=shift_deg)), network.lines.index[line]


def with_split(network: Network, random: np.random.Generator) -> tuple[Network, int]:
    """The network with two lines of one bus on a busbar of their own, which comes last; and that bus's position."""
    ends = np.r_[network.from_index, network.to_index]
    able = np.flatnonzero(np.bincount(ends) >= 2 * LINES_A_BUSBAR)
    for bus in random.permutation(able):
        name = network.buses.index[bus]
        at_bus = (network.from_index == bus) | (network.to_index == bus)
        moved = network.lines.index[random.choice(np.flatnonzero(at_bus), LINES_A_BUSBAR, replace=False)]
        lines = network.lines.copy()
        lines.loc[moved, ["from_bus", "to_bus"]] = lines.loc[moved, ["from_bus", "to_bus"]].replace(name, f"{name} b")
        busbar = network.buses.loc[[name]].set_axis([f"{name} b"])
        busbar = busbar.assign(role="pq", load_mw=0.0, load_mvar=0.0, shunt_mw=0.0, shunt_mvar=0.0)
        split = replace(network, buses=pd.concat([network.buses, busbar]), lines=lines)
        if not split.island.any():
            return split, int(bus)
    raise ValueError("no bus of the network can be split without cutting something off")
