"""The bids table: what units ask for each step up or down."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.io.study.ids import Ids
from tcr.io.study.rows import Rows, Table, stamp
from tcr.io.study.units import priced
from tcr.io.tabular.problems import refuse
from tcr.model.network import Network
from tcr.names import counted, listed, quoted

_SYNONYMS = {"upward": "up", "increase": "up", "inc": "up", "downward": "down", "decrease": "down", "dec": "down"}


def check_bids(rows: Rows, network: Network) -> Table:
    """Sorted by time, unit, direction and cost. Two equal rows are two steps."""
    Ids("unit", network.units.index, "the study that is in service").replace(rows, "unit")
    rows.choose("direction", "a direction", _SYNONYMS)
    refuse(rows.problems)
    _refuse_repeated_steps(rows)
    order = rows.frame.sort_values(["time", "unit", "direction", "cost"], kind="stable", na_position="first").index
    rows.keep(rows.frame.index.get_indexer(order))
    frame = rows.frame
    frame["step"] = frame.groupby(["time", "unit", "direction"], observed=True, dropna=False).cumcount() + 1.0
    _refuse_paying_both_ways(rows)

    n_time = frame["time"].nunique()
    when = f", for {counted(n_time, 'interval')}" if n_time else ""
    rows.notes.append(f"{counted(len(frame), 'step')} of {counted(frame['unit'].nunique(), 'unit')}{when}")
    n_direction = frame.groupby("unit", observed=True)["direction"].nunique()
    if len(one_way := n_direction.index[n_direction == 1]):
        rows.notes.append(f"they bid in one direction, and so move only that way: {listed(one_way)}")
    return rows.finish()


def with_bids(network: Network, bids: Table | None) -> Network:
    """A unit that bids has a price, even if the network file gives it none."""
    if bids is None or "priced" not in network.units:
        return network
    is_priced = priced(network.units) | network.units.index.isin(bids.frame["unit"])
    return replace(network, units=network.units.assign(priced=is_priced))


def _refuse_repeated_steps(rows: Rows) -> None:
    """The same offer twice, as from two copies of a file, would let the unit move twice as far."""
    frame = rows.frame
    offer = ["time", "unit", "direction"]
    if "step" in frame:
        is_repeated = frame.duplicated([*offer, "step"]) & frame["step"].notna()
        rows.flag(is_repeated.to_numpy(), "step", "is the number of an earlier step of this offer", "Keep one row.")
    is_in_earlier_file = frame.duplicated(offer) & ~frame.duplicated([*offer, "origin"])
    what = "already has steps in this direction, for the same time, in another file"
    rows.flag(is_in_earlier_file.to_numpy(), "unit", what, "Keep each offer in one file.")
    refuse(rows.problems)


def _refuse_paying_both_ways(rows: Rows) -> None:
    """A unit that pays back more for going down than it asks for going up would earn by standing still."""
    frame = rows.frame.assign(
        unit=rows.frame["unit"].cat.codes,
        cost=rows.frame["cost"].where(rows.frame["quantity_mw"] > 0, np.inf),
        period=pd.factorize(rows.frame["time"])[0],
    )
    is_up = (frame["direction"] == "up").to_numpy()
    cheapest = frame.groupby(["period", "unit", is_up])["cost"].min()

    def opposite_cost(period: np.ndarray) -> np.ndarray:
        return cheapest.reindex(pd.MultiIndex.from_arrays([period, frame["unit"], ~is_up])).to_numpy(float)

    in_own_period = opposite_cost(frame["period"].to_numpy())
    for_all_periods = opposite_cost(np.full(len(frame), -1))
    opposite = np.where(np.isnan(in_own_period), for_all_periods, in_own_period)
    pays_both_ways = frame["cost"].to_numpy() + opposite < 0
    # Of a pair in one period, only the step down is named.
    is_named = pays_both_ways & (~is_up | np.isnan(in_own_period))

    def what(row: int) -> str:
        time, unit = rows.frame["time"].iloc[row], rows.frame["unit"].iloc[row]
        when = "" if pd.isna(time) else f" at {stamp(time)}"
        other_way = "down" if is_up[row] else "up"
        return (
            f"and the {opposite[row]:g} of its step {other_way} would pay unit {quoted(unit)} both ways at once{when}"
        )

    rows.flag(is_named, "cost", what, "A step down may pay back at most what the cheapest step up costs.")
