"""The flows and voltages that given setpoints cause on a network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.limits.grid import CaseGrid
from tcr.limits.parts import SpanRows
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.model.schedule import tabulate
from tcr.model.switches import with_switching


def replay(
    case: Case,
    network: Network,
    setpoints: pd.DataFrame,
    loads: pd.DataFrame | None,
    actions: pd.DataFrame | None = None,
    seen: pd.DataFrame | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From-end MW (times by lines) and voltages in pu (times by buses) under the case's model and physics.

    Each interval has the topology that it begins in, with the line states `seen` as in `Timeline`, and the `actions`
    taken beforehand. An hour whose AC flow diverges is NaN. The DC model has no voltages, so there they are all NaN.
    """
    intact = replace(with_switching(case, actions), contingencies=())
    grid = CaseGrid(intact, Belief.trusting(network).network_of(case), seen)
    schedule = tabulate(case, setpoints, loads)
    times = schedule.times
    moves = np.zeros((len(times), grid.controls.count))
    if actions is not None:
        taken = actions[actions["contingency"].isna() & actions["time"].isin(times) & (actions["kind"] != "in_service")]
        controls = pd.MultiIndex.from_arrays([grid.controls.kind, grid.controls.ids])
        control = controls.get_indexer(pd.MultiIndex.from_frame(taken[["kind", "id"]].astype(str)))
        moves[times.get_indexer(taken["time"]), control] = taken["delta"]

    flow_mw = np.full((len(times), len(network.lines)), np.nan)
    voltage_pu = np.full(schedule.load_mw.shape, np.nan)
    for part in SpanRows(grid, schedule, grid.variants(times)).parts:
        hours = np.flatnonzero(part.order == 0)
        if not len(hours):
            continue
        if part.ac is None:
            model, state = part.topology.model, part.rows.state(hours, moves[hours])
            flow_mw[hours], voltage_pu[hours] = state[:, : model.n_line], model.voltage_pu(state)
        else:
            solved = part.ac.solve(hours, moves[hours])
            flow_mw[hours], voltage_pu[hours] = solved.flow_mw, solved.voltage_pu
    return pd.DataFrame(flow_mw, times, network.lines.index), pd.DataFrame(voltage_pu, times, network.buses.index)
