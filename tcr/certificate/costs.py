"""Each hour's cost, split by its causes, and shared among the limits and the forecasts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.certificate.crossing import crossing_gain
from tcr.certificate.ledger import Columns, stack
from tcr.certificate.repairs import SpanRepairs
from tcr.certificate.solution import LEAST_PRICE, Outcome, Solution
from tcr.limits.errors.total import SpanErrors
from tcr.model.certificates import DTYPES
from tcr.repair.attribution import shares

_SHARED = ("allocated_cost", "model_error_cost", "forecast_error_cost")
# Two costs that differ by less than this share are the same but for rounding.
_SAME_COST = 1e-9


def cost_columns(outcome: Outcome) -> Columns:
    """The costs in `decisions`. They are split by the repairs that led up to the published one:

    congestion_cost     = the repair with no margins
    model_error_cost    = what the margins for the model's errors add to that
    forecast_error_cost = what the margins for forecast errors add to both

    Each repair counts without what crossing bids earn in it, so the three add up to `cost` plus `crossing_gain`.
    Each is made in the published topologies, and pays for the operations that lead to them.
    """
    solution, others = outcome.solution, outcome.others
    cost = solution.cost

    def difference(dearer: Floats, cheaper: Floats) -> Floats:
        return np.where(abs(dearer - cheaper) < _SAME_COST * abs(cost), 0.0, dearer - cheaper)

    gain = crossing_gain(solution)

    def before_gain(other: Solution) -> Floats:
        return other.cost + (gain if other is solution else crossing_gain(other))

    model_cost = before_gain(others.get("model", solution))
    forecast_error_cost = difference(cost + gain, model_cost)
    model_error_cost = difference(model_cost, before_gain(others["congestion"]))
    switching_cost, plan = outcome.switching_cost, outcome.plan
    saving = difference(others.get("unswitched", solution).cost, cost + switching_cost)
    return {
        "cost": cost + switching_cost,
        "crossing_gain": gain,
        "congestion_cost": cost + switching_cost + gain - model_error_cost - forecast_error_cost,
        "model_error_cost": model_error_cost,
        "forecast_error_cost": forecast_error_cost,
        "nominal_cost": others["nominal"].cost + switching_cost,
        "tap_gap": difference(cost, others.get("continuous", solution).cost),
        "switching_cost": switching_cost,
        "switching_saving": saving if plan is None else np.where(plan.was_infeasible, np.nan, saving),
        "switching_gap": 0.0 if plan is None else plan.gap / len(cost),
    }


def with_costs(parts: list[Columns], decisions: Columns) -> Columns:
    """All rows of `constraints` together, with each hour's cost and the costs of its margins shared among them.

    The cost goes by price times violation before, and that of the margins by price times margin.
    """
    dtypes = {name: dtype for name, dtype in DTYPES["constraints"].items() if name not in _SHARED}
    rows = parts[0] if len(parts) == 1 else stack(parts, dtypes)
    hour, price = rows["time"], rows["shadow_price"]
    share = shares(hour, price * rows["violation_before"], price)
    margin_share = shares(hour, price * rows["margin"], share)
    of_limits = decisions["cost"] - decisions["switching_cost"] + decisions["crossing_gain"]
    rows["allocated_cost"] = of_limits[hour] * share
    for name in ("model_error_cost", "forecast_error_cost"):
        rows[name] = decisions[name][hour] * margin_share
    return rows


def forecast_shares(repairs: SpanRepairs, solution: Solution, cost: Annotated[Floats, "n_hour"]) -> Iterator[Columns]:
    """Each hour's cost goes to the forecasts in proportion to what they add to its priced rows' worst samples."""
    source, limits = repairs.forecasts, solution.limits
    if source is None:
        return
    network, layout = limits.grid.network, limits.grid.layout
    ids = np.r_[network.buses.index.to_numpy(object), network.units.index.to_numpy(object)]
    kinds = np.repeat(np.array(["load_mw", "available_mw"], object), [len(network.buses), len(network.units)])

    index = layout.index(solution.keys)
    added = np.zeros((len(cost), len(ids)))
    hours = np.flatnonzero(cost)
    for point in SpanErrors(limits, [source], repairs.belief).points(hours, solution.moves[hours]):
        is_own = (index.part == point.part.number) & (index.quantity >= 0)
        for place, hour in enumerate(point.hours.tolist()):
            price = solution.prices.limit[hour]
            priced = np.flatnonzero(is_own & (price > LEAST_PRICE))
            if len(priced):
                rows = point.part.rows.terms(solution.keys[priced] % layout.keys_a_part)
                by_bus, by_unit = source.contributions(point, rows, place, price[priced], repairs.case.settings.risk)
                added[hour] += np.concatenate([by_bus, by_unit])
    hour, forecast = np.nonzero(added)
    share = added[hour, forecast] / added.sum(axis=1)[hour]
    yield {"time": hour, "kind": kinds[forecast], "id": ids[forecast], "cost": cost[hour] * share}
