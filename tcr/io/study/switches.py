"""The table of lines and couplers that a repair may open or close."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.errors import Problem
from tcr.io.study.ids import Ids
from tcr.io.study.rows import Rows, Table
from tcr.io.study.switching import ever_in_service
from tcr.io.tabular.problems import refuse
from tcr.model.changes import keeping
from tcr.model.network import Network
from tcr.model.settings import Model
from tcr.model.timeline import Timeline
from tcr.model.traits import TRAITS
from tcr.names import counted
from tcr.physics.bridges import bridges


def check_switches(
    rows: Rows,
    network: Network,
    model: Model,
    switching: pd.DataFrame | None,
    times: pd.DatetimeIndex | None,
    max_switched: int,
) -> Table:
    """Each row names a line of the network. A coupler has become one by now."""
    Ids("line or switch", network.lines.index).replace(rows, "line")
    if len(rows.frame) and not TRAITS[model].has_outages:
        what = f'model = "{model}" is for a radial grid, which has no loop to open'
        rows.problems.append(Problem(rows.file, "", what, 'Leave the table out, or set model = "dc".'))
    refuse(rows.problems)

    line = rows.frame["line"].cat.codes.to_numpy()
    usable = ever_in_service(network, switching)
    is_ever_closed = usable.copy()
    is_ever_closed[line] = True
    always_splits = _always_splits(network, is_ever_closed, times)[line]
    rows.flag(always_splits, "line", "lies on no loop, so opening it would always split the grid", "Delete the row.")
    rows.sort_and_merge_duplicates()

    line = rows.frame["line"].cat.codes.to_numpy()
    never_closed = f", {np.count_nonzero(~usable[line])} of them normally open" * (not usable[line].all())
    rows.notes.append(f"{counted(len(line), 'line')} to switch{never_closed}, at most {max_switched} at a time")
    return rows.finish()


def _always_splits(network: Network, is_closed: Bools, times: pd.DatetimeIndex | None) -> Annotated[Bools, "n_line"]:
    """The lines that lie on no loop in any hour, even with all these closed."""
    variants = [network]
    if network.changes is not None and times is not None and len(times):
        moves_an_end = network.changes["column"].isin(("from_bus", "to_bus"))
        variants = Timeline().variants(keeping(network, moves_an_end), times, 1.0).networks
    return np.all([bridges(variant.switched(is_closed)) for variant in variants], axis=0)
