"""The table of a CRAC's thresholds and ranges, and the network under them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.io.networks.limits import completed, rate_columns
from tcr.io.study.ids import Ids
from tcr.io.study.overruled import without_changes
from tcr.io.study.rows import Rows, Table
from tcr.model.network import Network
from tcr.model.tables.crac import KINDS_BY_ELEMENT, RATE_KINDS
from tcr.names import counted

# Each bound, with its table and what makes the tighter of two values.
_BOUNDS = {
    **{"shift_min_deg": ("lines", np.fmax), "shift_max_deg": ("lines", np.fmin)},
    **{"min_mw": ("links", np.fmax), "max_mw": ("links", np.fmin)},
    **{"p_min_mw": ("units", np.fmax), "p_max_mw": ("units", np.fmin)},
}


def check_crac(rows: Rows, network: Network) -> Table:
    rows.choose("kind", "a kind of threshold or bound")
    rows.choose("rated_in", "what a rate may limit")
    frame = rows.frame
    names = frame["id"].to_numpy(object)
    for element, kinds in KINDS_BY_ELEMENT.items():
        ids, among = Ids(element, getattr(network, f"{element}s").index), frame["kind"].isin(kinds).to_numpy()
        names = np.where(among, ids.names(ids.match(rows, "id", among)), names)
    is_rate = frame["kind"].isin(RATE_KINDS)
    rows.flag(is_rate & (frame["value"] <= 0), "value", "is no rate, which must be positive", "Correct it.")
    frame["id"] = pd.Categorical(names)
    rows.sort_and_merge_duplicates()
    rated = rows.frame["id"][rows.frame["kind"].isin(RATE_KINDS)]
    rows.notes.append(f"thresholds in place of the network's limits on {counted(rated.nunique(), 'line')}")
    return rows.finish()


def with_crac(network: Network, crac: Table | None) -> Network:
    """Thresholds replace a line's limits at all times. A range only narrows the network's."""
    if crac is None or crac.frame.empty:
        return network
    values = crac.frame.pivot(index="id", columns="kind", values="value")
    network = _with_rates(network, crac.frame[crac.frame["kind"].isin(RATE_KINDS)])
    for column in values.columns.intersection(list(_BOUNDS)):
        network = _narrowed(network, column, values[column].dropna())
    units = network.units.copy()
    for column in values.columns.intersection(["cost_up", "cost_down"]):
        prices = values[column].dropna()
        units.loc[prices.index, column] = prices
    return replace(network, units=units)


def _with_rates(network: Network, rows: pd.DataFrame) -> Network:
    """A line with no threshold for the intact grid keeps its rate A, and one with none for an outage its rate B."""
    if rows.empty:
        return network
    given = rows.pivot(index="id", columns="kind", values="value").reindex(columns=list(RATE_KINDS))
    lines = network.lines.copy()
    own = lines.loc[given.index]
    rate_a = given["rate_a_mw"].fillna(own["rating_mw"])
    own_rate_b = np.minimum(own["rating_mw"] * own["emergency_ratio"], own["emergency_mw"])
    rate_b = given["rate_b_mw"].fillna(given["rate_c_mw"]).fillna(own_rate_b)
    rates_mw = completed(np.column_stack([rate_a, rate_b, given["rate_c_mw"].fillna(rate_b)]))
    rate_a, rate_b, rate_c = rates_mw.T
    limits = rate_columns(rate_a, rate_b, rate_c, own["terminal_mw"].to_numpy())
    limits |= dict.fromkeys(["from_end_ratio", "to_end_ratio"], np.ones(len(own)))
    for column, values in limits.items():
        lines.loc[given.index, column] = values
        network = without_changes(network, "lines", given.index, column)
    rated_in = rows.groupby("id")["rated_in"].first().dropna()
    lines.loc[rated_in.index, "rated_in"] = rated_in
    return replace(network, lines=lines)


def _narrowed(network: Network, column: str, bounds: pd.Series) -> Network:
    name, tighter = _BOUNDS[column]
    table = getattr(network, name)
    narrowed = {name: table.assign(**{column: tighter(table[column], bounds.reindex(table.index))})}
    if (changes := network.changes) is not None:
        is_bound = (changes["table"] == name) & (changes["column"] == column)
        bound = changes["id"].astype(object).map(bounds).where(is_bound)
        narrowed["changes"] = changes.assign(value=tighter(changes["value"], bound))
    return replace(network, **narrowed)
