"""Each hour's islands, and the prices of their balances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tcr.arrays import Bools, Ints
from tcr.certificate.ledger import Columns, stack, take
from tcr.certificate.solution import Solution


def island_rows(solution: Solution) -> Columns:
    """Each hour's islands in each of its topologies, with the balance `row` of each.

    Where several topologies of an hour share a row, `first` marks the one that it is stated for.
    """
    limits, parts = solution.limits, []
    for part, rows in zip(limits.parts, limits.balances.rows, strict=True):
        hours = np.flatnonzero(part.holds)
        hour = np.repeat(hours, len(rows))
        island = np.tile(part.topology.island_ids, len(hours))
        parts.append({"time": hour, "island": island, "topology": part.order[hour], "row": np.tile(rows, len(hours))})
    if len(parts) == 1:
        return parts[0] | {"first": np.ones(len(parts[0]["time"]), bool)}

    found = stack(parts, {"time": int, "island": object, "topology": int, "row": int})
    found = take(found, np.lexsort((found["topology"], found["time"])))
    hour_and_row = found["time"] * len(limits.balances.matrix) + found["row"]
    is_first = np.zeros(len(hour_and_row), bool)
    is_first[np.unique(hour_and_row, return_index=True)[1]] = True
    return found | {"first": is_first}


def balance_prices(solution: Solution, islands: Columns, infeasible: Bools | None) -> Iterator[Columns]:
    """The price of every island's balance, and then those of the curative moves' balances."""
    prices, conflicts = solution.prices.balance, solution.conflicts.balance

    def priced(rows: Columns, row: Ints | int, contingency: str | None) -> Columns:
        hour, is_first = rows["time"], rows["first"]
        in_conflict = is_first if infeasible is None else is_first & infeasible[hour]
        return rows | {
            "contingency": contingency,
            "price": -prices[hour, row] * is_first,
            "conflict_weight": -conflicts[hour, row] * in_conflict,
        }

    yield priced(islands, islands["row"], None)
    limits = solution.limits
    n_preventive = len(limits.balances.matrix)
    # More outages may have joined the program since this solution was kept.
    curative = limits.curative.balances[: prices.shape[1] - n_preventive]
    for row, (contingency, island) in enumerate(curative, n_preventive):
        has_price = (prices[:, row] != 0) | (conflicts[:, row] != 0)
        is_own = (islands["row"] == island) & islands["first"] & has_price[islands["time"]]
        yield priced(take(islands, is_own), row, limits.grid.contingency_names[contingency])
