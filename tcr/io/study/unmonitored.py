"""The table of lines whose limits are reported but not enforced."""

from __future__ import annotations

import pandas as pd

from tcr.errors import Problem
from tcr.io.study.contingencies import as_contingencies
from tcr.io.study.ids import Ids, element_ids, outage_ids
from tcr.io.study.rows import Rows, Table
from tcr.io.tabular.problems import refuse
from tcr.model.contingency import Contingency
from tcr.model.inputs import used_by
from tcr.model.network import Network
from tcr.names import counted

Outages = tuple[str | Contingency, ...]


def check_unmonitored(rows: Rows, network: Network, contingencies: pd.DataFrame | Outages | None) -> Table:
    """A row for each line and outage, with None for a line that is never monitored.

    An outage goes by its `Contingency.name`. A transformer of several windings has a row for each.
    """
    lines, windings = element_ids(network)
    outages = _outages(contingencies)
    rows.texts("contingency")
    line = lines.names(lines.match(rows, "line"))
    outage = outages.names(outages.match(rows, "contingency"))
    if len(line) and "unmonitored" not in used_by("case"):
        rows.problems.append(Problem(rows.file, "", "the repair cannot yet exempt a limit", "Leave the table out."))
    refuse(rows.problems)

    frame = pd.DataFrame({"line": [windings.get(name, name) for name in line], "contingency": outage}, dtype=object)
    frame = frame.explode("line").drop_duplicates()
    always = frame["contingency"].isna()
    frame = frame[always | ~frame["line"].isin(frame["line"][always])].sort_values(["line", "contingency"])
    pairs = counted(len(frame) - int(always.sum()), "pair")
    rows.notes.append(f"{counted(int(always.sum()), 'line')}, and {pairs} of line and outage")
    return rows.finish(frame)


def _outages(contingencies: pd.DataFrame | Outages | None) -> Ids:
    """The library hands over the checked table, and the pipeline the outages that its task has made of that."""
    outages = as_contingencies(contingencies) if isinstance(contingencies, pd.DataFrame) else contingencies or ()
    return outage_ids(outage if isinstance(outage, str) else outage.name for outage in outages)
