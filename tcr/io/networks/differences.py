"""Where a network as a file has it differs from the one that is wanted."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.model.network import Network
from tcr.model.switchgear import is_tie

_SUMS = ["load_mw", "load_mvar", "shunt_mvar"]
# How closely a written file must give each value, as (share, amount). UCTE-DEF has five to seven characters for each.
_CLOSE = {
    "lines": {
        **{"in_service": (0, 0), "tap": (1e-4, 0), "shift_deg": (0, 5e-3)},
        **{"x_pu": (1e-3, 0), "rating_mw": (2e-3, 0)},
    },
    "units": {"p_mw": (1e-4, 0.01)},
    "links": {"p_mw": (5e-3, 0.05)},
    "buses": {"load_mw": (1e-4, 0.01), "load_mvar": (1e-4, 0.01), "shunt_mvar": (1e-3, 0.05), "v_set_pu": (5e-4, 0)},
}


def differing(wanted: pd.DataFrame, saved: pd.DataFrame, *columns: str) -> pd.Index:
    """The ids that both tables have, and that differ in any of the columns."""
    ids = wanted.index.intersection(saved.index)
    new, old = (table.loc[ids, list(columns)].to_numpy(float) for table in (wanted, saved))
    return ids[~np.isclose(new, old, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=1)]


def on_buses_of(saved: Network, wanted: Network) -> pd.DataFrame:
    """The wanted loads, shunts and voltage set points at the saved network's buses, which may join some."""
    own = wanted.buses.index.map(lambda bus: bus if bus in saved.buses.index else saved.bus_aliases.get(bus))
    sums = wanted.buses[_SUMS].groupby(own).sum()
    v_set_pu = wanted.buses["v_set_pu"].where(wanted.buses["role"] != "pq").groupby(own).first()
    return saved.buses.assign(**sums.assign(v_set_pu=v_set_pu)).fillna(saved.buses)


def refuse_unwritten(written: Network, wanted: Network, faults: Faults) -> None:
    """Stop unless the file, read again, is the wanted network."""
    cure = "Enter that in the network file and run again, or export the tables and apply them with your own tools."
    for name, columns in _CLOSE.items():
        own = getattr(written, name)
        goal = on_buses_of(written, wanted) if name == "buses" else getattr(wanted, name)
        for column, (share, amount) in columns.items():
            # What the file lacks, or has switched off, carries nothing.
            is_there = goal.index.isin(own.index)
            found = own[column].reindex(goal.index).to_numpy(float)
            found[~is_there] = 0.0 if column in ("in_service", "p_mw") else goal[column].to_numpy(float)[~is_there]
            differs = ~np.isclose(found, goal[column].to_numpy(float), rtol=share, atol=amount)
            if name == "lines":
                differs &= ~is_tie(wanted) | is_there
            faults.refuse(name, goal.index, differs, f"the file cannot hold the {column} of the certificate", cure)
    faults.stop_if_any()
