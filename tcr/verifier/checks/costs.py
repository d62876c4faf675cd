"""The costs of `decisions`, and how they are shared among the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.controls.bids import trading_zones
from tcr.verifier.checks.setpoints import cost_of_rounding
from tcr.verifier.grouping import groups
from tcr.verifier.repairs import StatedRepair
from tcr.verifier.rows import StatedRows
from tcr.verifier.task import Task
from tcr.verifier.tolerances import SAME_SUMS, SOLVER, differs
from tcr.verifier.verdict import Verdict

_PARTS = ["congestion_cost", "model_error_cost", "forecast_error_cost"]


def check_costs(decisions: pd.DataFrame, task: Task, repairs: Sequence[StatedRepair], verdict: Verdict) -> None:
    """Each part of the cost is the difference between two repairs. The published one comes first."""
    cost = {repair.name: task.costs(repair.moves).sum(axis=1) for repair in repairs}
    switching_cost = task.switching.cost
    cost = {name: own + switching_cost * (name != "unswitched") for name, own in cost.items()}
    gain = {repair.name: crossing_gain(task, repair.moves) for repair in repairs}
    whole = cost["published"]
    turnover = abs(task.costs(repairs[0].moves)).sum(axis=1)
    allowance = cost_of_rounding(task) + 2 * SAME_SUMS * turnover
    verdict.hours(differs(decisions["cost"], whole, allowance), "the cost is not the sum of the moves' costs")
    parts = decisions[_PARTS].to_numpy(float).sum(axis=1) - decisions["crossing_gain"].to_numpy(float)
    verdict.hours(differs(decisions["cost"], parts, allowance), "congestion and the errors do not add up to the cost")
    if task.version == 1:
        return
    # What the limits cost in each repair, apart from what crossing bids earn.
    of_limits = {name: cost[name] + gain[name] for name in cost}
    without_forecast_errors = of_limits.get("model", of_limits["published"])
    due = {
        "nominal_cost": cost["nominal"],
        "congestion_cost": of_limits["congestion"],
        "model_error_cost": without_forecast_errors - of_limits["congestion"],
        "forecast_error_cost": of_limits["published"] - without_forecast_errors,
        "crossing_gain": gain["published"],
        "tap_gap": whole - cost.get("continuous", whole),
        "switching_cost": switching_cost,
    }
    if not task.case.has_switches:
        due |= dict.fromkeys(["switching_saving", "switching_gap"], np.zeros(task.n_hour))
    for column, values in due.items():
        verdict.hours(differs(decisions[column], values, allowance), f"{column} is not what the proofs' moves cost")


def crossing_gain(task: Task, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour"]:
    """The most that the steps taken earn, when steps up are matched with steps down of the same trading zone.

    By duality that is the least, over a clearing price, of what all those steps gain at that price.
    """
    curves, gain = task.cost_curves, np.zeros(task.n_hour)
    if (curves.up.price >= 0).all() and (curves.down.price >= 0).all():
        return gain
    up_mw = curves.up.taken(np.maximum(moves, 0.0))
    down_mw = curves.down.taken(np.maximum(-moves, 0.0))
    asked = np.broadcast_to(curves.up.price, up_mw.shape)
    paid_back = np.broadcast_to(-curves.down.price, down_mw.shape)
    for _, units in groups(trading_zones(task.case)):
        for hour in range(task.n_hour):
            cell = hour, units
            is_sold, is_bought = up_mw[cell] > 0, down_mw[cell] > 0
            if is_sold.any() and is_bought.any():
                sellers_price, buyers_price = asked[cell][is_sold], paid_back[cell][is_bought]
                clearing_price = np.union1d(sellers_price, buyers_price)[:, None]
                sellers_gain = np.maximum(clearing_price - sellers_price, 0.0) @ up_mw[cell][is_sold]
                buyers_gain = np.maximum(buyers_price - clearing_price, 0.0) @ down_mw[cell][is_bought]
                gain[hour] += (sellers_gain + buyers_gain).min()
    return gain * task.case.step_h


def check_cost_shares(decisions: pd.DataFrame, rows: StatedRows, verdict: Verdict) -> None:
    """The cost before crossing gains goes by price times violation, and the cost of margins by price times margin."""
    price = rows.column("shadow_price")
    share_of_cost = _shares(rows, price * rows.column("violation_before"), price)
    share_of_margins = _shares(rows, price * rows.column("margin"), share_of_cost)
    # With couplings, margins elsewhere can make an hour free; it then has a saving but no limit to charge it to.
    switching_cost = decisions["switching_cost"].to_numpy(float)
    has_cost = decisions["cost"].to_numpy(float) > switching_cost
    gain = decisions["crossing_gain"].to_numpy(float)
    has_cost |= (gain > 0) & (rows.by_hour(np.ones(len(rows))) > 0)
    for column, total, share in (
        ("allocated_cost", "cost", share_of_cost),
        ("model_error_cost", "model_error_cost", share_of_margins),
        ("forecast_error_cost", "forecast_error_cost", share_of_margins),
    ):
        whole = decisions[total].to_numpy(float) + (gain - switching_cost) * (total == "cost")
        stated = rows.column(column)
        is_uneven = differs(rows.by_hour(stated), whole, SOLVER)
        verdict.hours(has_cost & is_uneven, f"{column} does not add up to the {total}")
        rows.report(verdict, differs(stated, whole[rows.hour] * share), f"its {column} is not its fair share")


def _shares(rows: StatedRows, *scores: Annotated[Floats, "n_row"]) -> Annotated[Floats, "n_row"]:
    """In proportion to the first of `scores` that is not zero throughout the hour, else alike."""
    share = np.zeros(len(rows))
    for score in (np.ones(len(rows)), *reversed(scores)):
        total = rows.by_hour(score)[rows.hour]
        np.divide(score, total, out=share, where=total > 0)
    return share
