"""The limits of a repair that are not on the grid's state: balances, controls' bounds and couplings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.certificate.ledger import Columns, take
from tcr.certificate.solution import LEAST_PRICE, Outcome, Solution
from tcr.model.certificates import SYMMETRIC_KINDS
from tcr.model.controls import Segments
from tcr.model.settings import Objective
from tcr.repair.couplings import Coupling
from tcr.repair.problem import TOLERANCE, Moves


def other_rows(outcome: Outcome, islands: Columns) -> Iterator[Columns]:
    """Those that the candidate broke or that bind, and AC flows that diverged. `islands` is from `island_rows`."""
    solution = outcome.solution
    yield from _balance_rows(solution, islands, outcome.infeasible)
    yield from _bound_rows(solution)
    for coupling, rows in coupling_rows(solution, _has_no_priced_limit(solution)):
        yield rows
        if coupling.kind_ahead is not None:
            # The overload is counted once, in the hour of the row itself.
            ahead = take(rows, rows["time"] > 0)
            yield ahead | {"kind": coupling.kind_ahead, "time": ahead["time"] - 1, "overload": 0.0}
    yield from diverged_rows(solution)


def coupling_rows(
    solution: Solution, explaining: Annotated[Bools, "n_hour"] | None = None
) -> Iterator[tuple[Coupling, Columns]]:
    """A row whose bounds are equal binds both ways, and its price and conflict weight may lean on different sides.

    In the hours `explaining`, a store that moves has a row in any case: it moves for the sake of another hour.
    """
    control_ids = solution.limits.grid.controls.ids
    for number, coupling in enumerate(solution.space.couplings):
        values = coupling.values(solution.moves)
        for side, bound in ((1, coupling.upper), (-1, coupling.lower)):
            price = np.maximum(side * solution.prices.couplings[number], 0.0)
            weight = np.maximum(side * solution.conflicts.couplings[number], 0.0)
            is_broken = side * (values - bound) > TOLERANCE
            is_listed = is_broken | (price + weight > LEAST_PRICE)
            if explaining is not None and coupling.stated_as:
                # One that gives more than planned makes room, and one that gives less saves its energy.
                is_listed |= explaining[:, None] & (side * solution.moves[:, coupling.control] > 0)
            hour, row = cells = np.nonzero(is_listed)
            rows = _rows(
                kind=coupling.kind,
                hour=hour,
                ids=control_ids[coupling.control[row]],
                side=side,
                limit=bound[cells],
                before=coupling.start[cells],
                value=values[cells],
                price=price[cells],
                weight=weight[cells],
            )
            if coupling.kind in SYMMETRIC_KINDS:
                rows["limit"] = rows["nominal_limit"] = abs(bound[cells])
            yield coupling, rows


def _has_no_priced_limit(solution: Solution) -> Annotated[Bools, "n_hour"]:
    return np.logical_not(np.any(solution.prices.limit > LEAST_PRICE, axis=1))


def diverged_rows(solution: Solution) -> Iterator[Columns]:
    for part, situation, hour in solution.diverged:
        zero = np.zeros(len(hour))
        rows = _rows(kind="ac_flow", hour=hour, ids="diverged", side=1, limit=zero, before=zero, value=zero, price=zero)
        yield rows | {
            "contingency": solution.limits.grid.contingency_names[situation.contingency],
            "topology": part.order[hour],
            "after_moves": situation.after_moves,
        }


def _balance_rows(solution: Solution, islands: Columns, infeasible: Bools) -> Iterator[Columns]:
    """The islands whose candidate missed its load, or whose setpoints still do."""
    balances = solution.limits.balances
    surplus_mw = solution.space.surplus(solution.moves)
    cells = islands["time"], islands["row"]
    was_unbalanced = balances.imbalance_mw[cells] != 0
    is_unbalanced = abs(surplus_mw[cells]) > TOLERANCE
    is_listed = islands["first"] & (was_unbalanced | is_unbalanced)
    if not is_listed.any():
        return
    islands = take(islands, is_listed)
    hour, _ = cells = islands["time"], islands["row"]
    before_mw = balances.generation_mw[cells]
    target_mw = before_mw + balances.imbalance_mw[cells]
    rows = _rows(
        kind="balance",
        hour=hour,
        ids=islands["island"],
        side=np.sign(np.where(is_unbalanced[is_listed], surplus_mw[cells], before_mw - target_mw)),
        limit=target_mw,
        before=before_mw,
        value=target_mw + surplus_mw[cells],
        price=abs(solution.prices.balance[cells]),
        weight=abs(solution.conflicts.balance[cells]) * infeasible[hour],
    )
    yield rows | {"topology": islands["topology"]}


def _bound_rows(solution: Solution) -> Iterator[Columns]:
    """The controls that start outside their bounds. Such a bound's price is the move's cost less what it gains."""
    limits, space = solution.limits, solution.limits.space
    hour, control = cells = np.nonzero((space.lower > 0) | (space.upper < 0))
    if not len(hour):
        return
    controls = limits.grid.controls
    start, lowest, highest = (values[cells] for values in controls.range(limits.schedule))
    side = np.where(space.upper[cells] < 0, 1, -1)
    marginal_cost = _marginal_costs(space.segments, solution.preventive, limits.grid.case.settings.objective)[cells]
    gain = side * solution.charges(solution.prices)[cells]
    yield _rows(
        kind=controls.bound_kind[control],
        hour=hour,
        ids=controls.ids[control],
        side=side,
        limit=np.where(side > 0, highest, lowest),
        before=start,
        value=start + solution.moves[cells],
        price=np.maximum(marginal_cost - gain, 0.0),
    )


def _marginal_costs(segments: Segments, moves: Moves, objective: Objective) -> Moves:
    """What the objective charges for the last unit of each move. That is in the dearest step taken."""
    taken = segments.taken(moves)
    slope = segments.weights(objective) * (2 * taken if objective == "quadratic" else 1)
    dearest = np.maximum.reduceat(np.where(taken > TOLERANCE, slope, -np.inf), segments.first, axis=1)
    return np.maximum(*np.split(dearest, 2, axis=1))


def _rows(
    *,
    kind: str | np.ndarray,
    hour: Ints,
    ids: str | np.ndarray,
    side: int | np.ndarray,
    limit: Floats,
    before: Floats,
    value: Floats,
    price: Floats,
    weight: Floats | float = 0.0,
) -> Columns:
    """Rows of `constraints` for a limit that the user stated and no meter checks."""
    overload = side * (value - limit)
    return {
        "time": hour,
        "kind": kind,
        "id": ids,
        "contingency": None,
        "topology": 0,
        "after_moves": False,
        "side": side,
        "nominal_limit": limit,
        "limit": limit,
        "margin": 0.0,
        "value_before": before,
        "value": value,
        "violation_before": np.maximum(side * (before - limit), 0.0),
        "overload": np.where(overload > TOLERANCE, overload, 0.0),
        "shadow_price": price,
        "conflict_weight": weight,
        "evidence": "unverified",
    }
