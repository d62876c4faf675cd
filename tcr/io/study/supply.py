"""The supply table: the voltage of reference buses in the hours to repair."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.study.ids import bus_positions
from tcr.io.study.panel import on_intervals, spread, to_long
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.study.steps import check_steps
from tcr.model.network import Network
from tcr.model.settings import Model, Physics
from tcr.names import counted, listed


def check_supply(rows: Rows, network: Network, model: Model, physics: Physics, times: pd.DatetimeIndex | None) -> Table:
    """The mean voltage in each of `times` that the table covers. With one reference bus, `bus` may be left out."""
    if model == "dc" and physics == "linear":
        rows.warnings.append("a linear DC study has no voltages, so the table has no effect")
    names = network.buses.index
    references = network.references[network.buses["role"].to_numpy()[network.references] == "reference"]
    references = references if len(references) else network.references
    bus, blank = bus_positions(rows, "bus", network), rows.frame["bus"].isna().to_numpy()
    cure = f"Name one of {listed(names[references])}."
    first = ~rows.frame["bus"].duplicated().to_numpy()
    rows.flag(first & blank & (len(references) > 1), "bus", "stands where bus is needed", cure)
    rows.flag(first & (bus >= 0) & ~np.isin(bus, network.references), "bus", "is not a reference bus", cure)
    rows.frame["bus"] = pd.Categorical.from_codes(np.where(blank, references[0], bus), names).remove_unused_categories()
    rows.sort_and_merge_duplicates()
    if rows.frame.empty:
        rows.warnings.append("it holds no voltage, so the supply's past spread counts")
        return rows.finish()
    own_times = check_steps(rows)
    times = own_times if times is None else times
    voltages = on_intervals(rows, spread(rows, own_times), own_times, times)
    lacking = times[np.isnan(voltages["voltage_pu"]).any(axis=1)]
    if len(lacking):
        rows.warnings.append(
            f"no voltage for {counted(len(lacking), 'interval')} to repair, first {stamp(lacking[0])}, "
            "where the supply's past spread counts"
        )
    rows.notes.append(f"the voltage of bus {listed(rows.frame['bus'].cat.categories)}")
    return rows.finish(to_long(times, "bus", rows.frame["bus"].cat.categories, voltages).dropna())
