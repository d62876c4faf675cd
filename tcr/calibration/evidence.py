"""What stands behind each limit: a calibration, a sound meter that confirms the model, or nothing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.discovery.meters import sound_meters
from tcr.discovery.results import Discovery
from tcr.model.network import Network
from tcr.model.parameters import PARAMETERS
from tcr.model.tables.measurements import FLOW_KINDS
from tcr.model.traits import Traits
from tcr.physics.lindistflow import FeederFlow

_NONE = np.zeros(0, int)


def evidence_of(network: Network, discovery: Discovery, traits: Traits) -> dict[str, pd.Series]:
    """By "line" and "bus", and then by id. A limit that is left out is unverified.

    A line's parameters bear on the voltages beyond it where those are limited, and otherwise on its own flow.
    """
    lines, buses, meters = network.lines.index, network.buses.index, discovery.meters
    corrected = discovery.found(lines, *(parameter.name for parameter in PARAMETERS if parameter.table == "lines"))
    flow_meters: tuple[str, ...]
    if traits.limits_voltage:
        flow_meters, of_flows, of_voltages = (), _NONE, _beyond(network, corrected)
    else:
        flow_meters, of_flows, of_voltages = FLOW_KINDS, corrected, _NONE

    metered_lines = lines.get_indexer(sound_meters(meters, "rating_mw", *flow_meters))
    evidence = {"line": _series(lines, metered_lines, np.r_[discovery.found(lines, "rating"), of_flows])}
    metered_buses = buses.get_indexer(sound_meters(meters, "voltage_pu"))
    if len(metered_buses):
        evidence["bus"] = _series(buses, metered_buses, np.intersect1d(metered_buses, of_voltages))
    return evidence


def _beyond(network: Network, lines: Ints) -> Ints:
    """The buses of a feeder that are supplied through any of these lines."""
    if not len(lines):
        return _NONE
    feeder = FeederFlow(network)
    # A unit load at every bus flows away from the reference, so the drops of several lines never cancel.
    outward = feeder.changes(-np.ones((1, len(network.buses))))
    drops = feeder.squared_changes(outward * np.isin(np.arange(len(network.lines)), lines))
    return np.flatnonzero(abs(drops[0]) > 1e-12)


def _series(ids: pd.Index, confirmed: Ints, calibrated: Ints) -> pd.Series:
    evidence = np.full(len(ids), "", object)
    evidence[confirmed], evidence[calibrated] = "confirmed", "calibrated"
    return pd.Series(evidence, ids)[evidence != ""]
