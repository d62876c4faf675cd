"""A study's own figure for a cell of the network holds at all times, whatever the network's files say by the hour."""

from __future__ import annotations

import pandas as pd

from tcr.model.changes import keeping
from tcr.model.network import Network


def without_changes(network: Network, table: str, ids: pd.Index, *columns: str) -> Network:
    """The network in which these rows of a table no longer change: in these `columns`, or by default in any."""
    changes = network.changes
    if changes is None or ids.empty:
        return network
    dropped = (changes["table"] == table) & changes["id"].isin(ids)
    if columns:
        dropped &= changes["column"].isin(columns)
    return keeping(network, ~dropped)
