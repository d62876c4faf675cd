"""What is scheduled on a simulated grid: a phase shifter that moves, and a line that is derated each afternoon."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.model.changes import spans, with_changes
from tcr.model.network import Network
from tcr.simulation.faults import busiest_in_meshes, mean_loading
from tcr.simulation.operation import Operation
from tcr.simulation.scenario import Scenario

HOURS_A_POSITION, MOST_TURN_DEG = 6, 2
DERATED_SHARE, DERATED_FROM_H, DERATED_HOURS = 0.9, 12, 5
KINDS = {"shift_deg": "shift_deg", "rating_mw": "rate_a_mw"}


def with_schedules(network: Network, operation: Operation, scenario: Scenario) -> Network:
    """The network with both, on the two busiest lines of its meshes, over the hours of `operation`."""
    lines, times = network.lines, operation.times
    derated, shifter = lines.index[busiest_in_meshes(network, mean_loading(network, operation), 2)]
    moves = times[::HOURS_A_POSITION]
    turn_deg = scenario.random("schedules").integers(-MOST_TURN_DEG, MOST_TURN_DEG + 1, len(moves))
    angle_deg = lines.loc[shifter, "shift_deg"] + turn_deg
    angles = spans("lines", "shift_deg", [shifter] * len(moves), angle_deg, moves, _later(moves, HOURS_A_POSITION))

    noons = times[times.hour == DERATED_FROM_H]
    rating_mw = DERATED_SHARE * lines.loc[derated, "rating_mw"]
    ratings = spans("lines", "rating_mw", [derated] * len(noons), rating_mw, noons, _later(noons, DERATED_HOURS))
    return with_changes(network, angles, ratings)


def schedules_table(network: Network) -> pd.DataFrame:
    """The changes that `with_schedules` made, as a study's table. After a span, the network's value returns."""
    changes = network.changes
    assert changes is not None
    own = [network.lines.loc[line, column] for line, column in zip(changes["id"], changes["column"], strict=True)]
    ends = changes.assign(time=changes["end"], value=np.array(own, float))
    rows = pd.concat([changes.assign(time=changes["start"]), ends]).drop_duplicates(["time", "column", "id"])
    return rows.assign(kind=rows["column"].map(KINDS))[["time", "kind", "id", "value"]].sort_values("time")


def _later(times: pd.DatetimeIndex, hours: int) -> pd.DatetimeIndex:
    return times + pd.Timedelta(hours=hours)
