"""The table of lines whose limits are reported but not enforced."""

from __future__ import annotations

import pandas as pd

from tcr.io.study.contingencies import Outages, known_outages
from tcr.io.study.ids import element_ids
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.problems import refuse
from tcr.model.network import Network
from tcr.names import counted


def check_unmonitored(rows: Rows, network: Network, contingencies: pd.DataFrame | Outages | None) -> Table:
    """A row for each line and outage, with None for a line that is never monitored.

    An outage goes by its `Contingency.name`. A transformer of several windings has a row for each.
    """
    lines, windings = element_ids(network)
    outages = known_outages(contingencies)
    rows.texts("contingency")
    line = lines.names(lines.match(rows, "line"))
    outage = outages.names(outages.match(rows, "contingency"))
    refuse(rows.problems)

    frame = pd.DataFrame({"line": [windings.get(name, name) for name in line], "contingency": outage}, dtype=object)
    frame = frame.explode("line").drop_duplicates()
    always = frame["contingency"].isna()
    frame = frame[always | ~frame["line"].isin(frame["line"][always])].sort_values(["line", "contingency"])
    pairs = counted(len(frame) - int(always.sum()), "pair")
    rows.notes.append(f"{counted(int(always.sum()), 'line')}, and {pairs} of line and outage")
    return rows.finish(frame)
