"""The table of interfaces and flowgates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.study.contingencies import Outages, known_outages
from tcr.io.study.ids import line_ids
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.problems import refuse
from tcr.model.network import Network
from tcr.names import counted


def check_interfaces(rows: Rows, network: Network, contingencies: pd.DataFrame | Outages | None) -> Table:
    """Every row gets its interface's limits and contingency, whichever row stated them."""
    line_ids(network).replace(rows, "line")
    outages = known_outages(contingencies)
    rows.texts("contingency")
    outage = outages.match(rows, "contingency")
    rows.frame["contingency"] = pd.Categorical.from_codes(outage, outages.known)
    rows.fill("weight", 1.0)
    rows.fill("min_mw")
    refuse(rows.problems)
    for column in ("max_mw", "min_mw", "contingency"):
        _spread(rows, column)
    refuse(rows.problems)

    rows.fill("max_mw", np.inf)
    rows.fill("min_mw", -np.inf)
    frame = rows.frame
    is_first = ~frame["interface"].duplicated()
    has_no_limit = np.isposinf(frame["max_mw"]) & np.isneginf(frame["min_mw"])
    rows.flag((is_first & has_no_limit).to_numpy(), "interface", "has no limit", "Give max_mw in one of its rows.")
    has_no_weight = (frame["weight"] == 0).groupby(frame["interface"], observed=True).transform("all")
    rows.flag((is_first & has_no_weight).to_numpy(), "interface", "has only weights of 0", "Give one that is not.")
    is_unreachable = np.isneginf(frame["max_mw"]) | np.isposinf(frame["min_mw"])
    rows.flag((is_first & is_unreachable).to_numpy(), "interface", "has a limit that no flow meets", "Mind its sign.")
    rows.flag_crossed("min_mw", "max_mw", "interface")
    rows.sort_and_merge_duplicates()

    n_flowgate = int(frame["contingency"][is_first].notna().sum())
    rows.notes.append(f"{counted(int(is_first.sum()) - n_flowgate, 'interface')} and {counted(n_flowgate, 'flowgate')}")
    return rows.finish()


def _spread(rows: Rows, column: str) -> None:
    """Copy what one row of an interface states to its other rows, unless one of those states something else."""
    cells = rows.frame[column]
    stated = cells.groupby(rows.frame["interface"], observed=True).transform("first")
    differs = cells.notna() & (cells != stated)
    cure = "An interface has one pair of limits and one contingency. Give each other set a name of its own."
    rows.flag(differs.to_numpy(), column, "differs from an earlier row of this interface", cure)
    rows.frame[column] = stated
