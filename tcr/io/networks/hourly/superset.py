"""One network with every element that some hour has, and changes that say how each hour differs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

from tcr.arrays import Bools
from tcr.errors import Problem
from tcr.io.networks.faults import listed
from tcr.io.tabular.problems import refuse
from tcr.model import storage
from tcr.model.changes import LIMIT_COLUMNS, spans, with_changes
from tcr.model.network import Network

_PRICES = ("cost_up", "cost_down", "cost_q", "ramp_mw_per_h", "marginal_cost", "cost_curve")
# What is no change of the network: an hour's schedules, which become tables, and what describes or prices an element.
_NOT_COMPARED = {
    "buses": ("load_mw", "load_mvar", "kv", "x", "y", "area", "zone", "owner", "name"),
    "lines": ("element",),
    "units": ("p_mw", "q_mvar", "exchange", "committable", "coupled_by", *_PRICES, *storage.COLUMNS),
    "links": ("in_units",),
    "loads": (),
}
# An element in an hour that lacks it. Such a bus is an empty island.
_ABSENT: dict[str, dict[str, object]] = {
    "buses": {"role": "pq", "shunt_mw": 0.0, "shunt_mvar": 0.0, "held_bus": ""},
    **{table: {"in_service": False} for table in ("lines", "units", "links")},
}
# The history has no use for these.
_ONLY_AHEAD = (*LIMIT_COLUMNS, "p_min_mw", "p_max_mw")


def superset(networks: Sequence[Network], starts: pd.DatetimeIndex, first_ahead: int) -> Network:
    """Each network holds from its start until the next, and the first since ever. They must be on common buses.

    The tables have the values of `networks[first_ahead]`, and for an element that it lacks those of the nearest one.
    """
    by_rank = [networks[position] for position in ranking(len(networks), first_ahead)]
    base = by_rank[0]
    names = (*_NOT_COMPARED, "switches", "nodes", "terminals")
    tables: dict[str, Any] = {name: _union(by_rank, name) for name in names}
    changes = []
    for name, passed_over in _NOT_COMPARED.items():
        if (table := tables[name]) is None:
            continue
        owns = [table.iloc[:0] if (own := getattr(network, name)) is None else own for network in networks]
        rows = [table.index.get_indexer(own.index) for own in owns]
        for column in table.columns.difference(list(passed_over), sort=False):
            values = np.tile(table[column].to_numpy(), (len(networks), 1))
            if column in _ABSENT.get(name, {}):
                values[:] = _ABSENT[name][column]
            for position in range(first_ahead if column in _ONLY_AHEAD else 0, len(networks)):
                values[position, rows[position]] = owns[position][column].to_numpy()
            # A unit or a link is in the tables only as in service.
            if name in ("buses", "lines"):
                table[column] = values[first_ahead]
            changes.append(_departures(name, table[column], values, starts))

    tables["buses"] = _with_every_load(tables["buses"], by_rank)
    may_stop = [unit for network in networks for unit in network.units.index[network.units["committable"]]]
    tables["units"]["committable"] = tables["units"].index.isin(may_stop)
    aliases = {alias: bus for network in by_rank[::-1] for alias, bus in network.bus_aliases.items()}
    network = replace(
        base,
        bus_aliases={alias: bus for alias, bus in aliases.items() if alias not in tables["buses"].index},
        linear_only=tuple(dict.fromkeys(text for network in by_rank for text in network.linear_only)),
        unmodelled=_unmodelled(networks[first_ahead:]),
        disconnected=tuple(sorted({name for network in by_rank for name in network.disconnected})),
        remodelled=_remodelled(networks[:first_ahead], base),
        taps=_taps(by_rank),
        **tables,
    )
    return with_changes(network, *changes)


def ranking(count: int, first_ahead: int) -> list[int]:
    """The hours to repair in order, and then the history from its end."""
    return [*range(first_ahead, count), *range(first_ahead - 1, -1, -1)]


def refuse_other_grids(networks: Sequence[Network], names: Sequence[str]) -> None:
    """A file is of another grid if most of its lines, or most of the others', have no twin of that id and reactance."""
    reactances = pd.concat([network.lines["x_pu"] for network in networks], axis=1, ignore_index=True)
    is_usual = reactances.notna().mean(axis=1) > 0.5 if len(networks) > 2 else reactances[0].notna()
    usual_pu = reactances.median(axis=1) if len(networks) > 2 else reactances[0]
    problems = []
    for position, (network, name) in enumerate(zip(networks, names, strict=True)):
        # Taps move a reactance by some percent.
        alike = int((is_usual & np.isclose(reactances[position], usual_pu, rtol=0.2, atol=0)).sum())
        if 2 * alike < max(len(network.lines), is_usual.sum()):
            others = listed(Path(other).name for other in names if other != name)
            what = f"it is another grid: only {alike} of its {len(network.lines)} lines are as in {others}"
            problems.append(Problem(name, "", what, "Take it away. If its ids were renamed, list them under aliases."))
        elif network.base_mva != networks[0].base_mva:
            what = f"its base is {network.base_mva:g} MVA, and that of {names[0]} is {networks[0].base_mva:g}"
            problems.append(Problem(name, "", what, "Export all the files on one base."))
    refuse(problems[:5])


def _union(networks: Sequence[Network], name: str) -> pd.DataFrame | None:
    """The first network's rows, and then each row that only a later one has."""
    tables = [table for network in networks if (table := getattr(network, name)) is not None]
    if not tables:
        return None
    every = pd.concat([table for table in tables if len(table)] or tables[:1])
    return every[~every.index.duplicated()].rename_axis(tables[0].index.name).copy()


def _departures(
    table: str, usual: pd.Series, values: Annotated[np.ndarray, "n_network n_row"], starts: pd.DatetimeIndex
) -> pd.DataFrame:
    """A change for each run of networks in which a cell keeps a value that is not its usual one."""
    begins = np.ones(values.shape, bool)
    begins[1:] = _differs(values[1:], values[:-1])
    row, first = np.nonzero(begins.T)
    is_last_run = np.r_[row[1:] != row[:-1], True][: len(row)]
    after = np.where(is_last_run, len(values), np.roll(first, -1))
    departs = _differs(values[first, row], usual.to_numpy()[row])
    row, first, after = row[departs], first[departs], after[departs]
    edges = pd.DatetimeIndex([pd.NaT, *starts[1:], pd.NaT], tz="UTC")
    return spans(table, str(usual.name), usual.index[row], values[first, row], edges[first], edges[after])


def _differs(first: np.ndarray, second: np.ndarray) -> Bools:
    """Rounding in a file's last digits is no change."""
    if first.dtype.kind == "f":
        return ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return (first != second) & ~(pd.isna(first) & pd.isna(second))


def _with_every_load(buses: pd.DataFrame, networks: Sequence[Network]) -> pd.DataFrame:
    """A bus with load in any hour has some in the table, which tells it from a bus where nothing is ever drawn."""
    loads = pd.concat([network.buses[["load_mw", "load_mvar"]] for network in networks])
    loaded = loads[(loads != 0).any(axis=1)]
    return buses.assign(**loaded[~loaded.index.duplicated()].reindex(buses.index, fill_value=0.0))


def _remodelled(past: Sequence[Network], present: Network) -> tuple[str, ...]:
    """The lines that had another reactance at the same taps, by more than a file's rounding."""
    found = np.zeros(len(present.lines), bool)
    columns = ["x_pu", "tap", "shift_deg"]
    for network in past:
        then = network.lines[columns].reindex(present.lines.index)
        same_x, *same_taps = np.isclose(then, present.lines[columns], rtol=1e-3, atol=0).T
        found |= ~same_x & np.all(same_taps, axis=0)
    return tuple(present.lines.index[found])


def _unmodelled(networks: Sequence[Network]) -> pd.DataFrame | None:
    """What any hour to repair has, with the widest range that any gives it."""
    tables = [network.unmodelled for network in networks if network.unmodelled is not None]
    if not tables:
        return None
    every = pd.concat(tables, ignore_index=True)
    width = (every["high"] - every["low"]).abs().fillna(np.inf)
    widest_first = every.loc[width.sort_values(ascending=False, kind="stable").index]
    return widest_first.drop_duplicates(["kind", "id", "element", "quantity"]).sort_index(ignore_index=True)


def _taps(networks: Sequence[Network]) -> pd.DataFrame | None:
    """Each phase shifter's taps, from the first network that has it."""
    tables = [network.taps.assign(rank=rank) for rank, network in enumerate(networks) if network.taps is not None]
    if not tables:
        return None
    every = pd.concat(tables, ignore_index=True)
    return every[every["rank"] == every.groupby("line")["rank"].transform("min")].drop(columns="rank")
