"""A PyPSA network's own series as a study's tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.pypsa.branches import rating_series, shift_series
from tcr.io.networks.pypsa.components import BRANCH_KINDS, Components
from tcr.io.networks.pypsa.costs import generator_costs
from tcr.io.networks.pypsa.injections import bus_loads, link_series, unit_dispatch
from tcr.io.networks.pypsa.snapshots import by_interval


def series_tables(model: Any, name: str) -> dict[str, pd.DataFrame]:
    """The tables in long form, at the network's snapshots, which have no time zone. Without times there are none.

    `bounds` has `p_min_mw` and `p_max_mw` for the units whose range varies. `candidates` is there if the network is
    solved or sets its outputs. `changes` has the `value` of each cell of the `Network` that varies, by its `table`,
    `column` and `id`.
    """
    if not isinstance(model.snapshots, pd.DatetimeIndex | pd.MultiIndex):
        return {}
    components = Components(model, Faults(name))

    def long(key: str, **columns: pd.DataFrame) -> pd.DataFrame:
        return _long(key, **{column: by_interval(components, values) for column, values in columns.items()})

    with np.errstate(all="ignore"):
        load_mw, load_mvar = bus_loads(components)
        dispatch = unit_dispatch(components)
        changes = [
            long("id", value=values).assign(table=table, column=column) for table, column, values in _cells(components)
        ]
    varies = (dispatch.p_min_mw.nunique() > 1) | (dispatch.p_max_mw.nunique() > 1)
    tables = {
        "loads": long("bus", p_mw=load_mw, q_mvar=load_mvar.reindex(columns=load_mw.columns, fill_value=0.0)),
        "bounds": long("unit", p_min_mw=dispatch.p_min_mw.loc[:, varies], p_max_mw=dispatch.p_max_mw.loc[:, varies]),
    }
    if changes:
        tables["changes"] = pd.concat(changes, ignore_index=True)
    if dispatch.p_mw.any(axis=None):
        bounds = {"p_min_mw": dispatch.safe_min_mw, "p_max_mw": dispatch.safe_max_mw}
        tables["candidates"] = long("unit", p_mw=dispatch.p_mw, q_mvar=dispatch.q_mvar, **bounds)
    return {name: table for name, table in tables.items() if len(table)}


def _cells(components: Components) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each column of the `Network` that varies, as snapshots by the ids in which it does."""
    columns = [("links", column, values) for column, values in link_series(components).items()]
    for kind in BRANCH_KINDS:
        ids = components.ids(kind)
        columns.append(("lines", "rating_mw", rating_series(components, kind).rename(columns=ids)))
        columns.append(("lines", "shift_deg", shift_series(components, kind).rename(columns=ids)))
    columns.append(("units", "marginal_cost", generator_costs(components).rename(columns=components.ids("Generator"))))
    columns.append(("buses", "v_set_pu", components.varying("Bus", "v_mag_pu_set").dropna(axis=1)))
    for table, column, values in columns:
        if (varies := values.nunique() > 1).any():
            yield table, column, values.loc[:, varies]


def _long(key: str, **columns: pd.DataFrame) -> pd.DataFrame:
    first = next(iter(columns.values()))
    keys = {"time": first.index.repeat(first.shape[1]), key: np.tile(first.columns.to_numpy(object), len(first))}
    return pd.DataFrame(keys | {name: frame.to_numpy(float).ravel() for name, frame in columns.items()})
