"""The moves and prices of another repair than the published one, as rows of `proofs`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tcr.certificate.grid_limits import RowNames
from tcr.certificate.islands import balance_prices, island_rows
from tcr.certificate.ledger import Columns, take
from tcr.certificate.orders import curative_rows
from tcr.certificate.other_limits import coupling_rows, diverged_rows
from tcr.certificate.solution import Solution

_DEFAULTS: Columns = {"contingency": None, "topology": 0, "after_moves": False, "side": 0, "limit": np.nan}


def proof_rows(repair: str, solution: Solution, names: RowNames) -> Iterator[Columns]:
    for rows in _moves(solution):
        yield _DEFAULTS | rows | {"repair": repair, "role": "move", "conflict_weight": 0.0}
    for rows in _prices(solution, names):
        yield _DEFAULTS | rows | {"repair": repair, "role": "price"}


def _moves(solution: Solution) -> Iterator[Columns]:
    controls = solution.limits.grid.controls
    hour, control = np.nonzero(solution.preventive)
    yield {
        "time": hour,
        "kind": controls.kind[control],
        "id": controls.ids[control],
        "value": solution.moves[hour, control],
    }
    for rows in curative_rows(solution):
        yield rows | {"value": rows["delta"], "after_moves": True}


def _prices(solution: Solution, names: RowNames) -> Iterator[Columns]:
    hour, row = solution.priced()
    keys = solution.keys[row]
    bound = solution.bound[hour, keys % solution.limits.n_limit]
    signed_bound, slope = names.in_units(solution, hour, keys, bound)
    yield names.of(solution, hour, keys) | {
        "limit": names.stated_limit(keys, signed_bound),
        "value": np.maximum(solution.prices.limit[hour, row], 0.0) * slope,
        "conflict_weight": np.maximum(solution.conflicts.limit[hour, row], 0.0) * slope,
    }
    for rows in balance_prices(solution, island_rows(solution), None):
        priced = take(rows, (rows["price"] != 0) | (rows["conflict_weight"] != 0))
        yield priced | {"kind": "balance", "id": priced["island"], "value": priced["price"]}
    for _, rows in coupling_rows(solution):
        yield rows | {"value": rows["shadow_price"]}
    for rows in diverged_rows(solution):
        yield rows | {"value": rows["shadow_price"]}
