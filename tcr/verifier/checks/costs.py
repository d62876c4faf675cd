"""The costs of `decisions`, and how they are shared among the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.verifier.checks.setpoints import cost_of_rounding
from tcr.verifier.repairs import StatedRepair
from tcr.verifier.rows import StatedRows
from tcr.verifier.task import Task
from tcr.verifier.tolerances import SAME_SUMS, SOLVER, differs
from tcr.verifier.verdict import Verdict

_PARTS = ["congestion_cost", "model_error_cost", "forecast_error_cost"]


def check_costs(decisions: pd.DataFrame, task: Task, repairs: Sequence[StatedRepair], verdict: Verdict) -> None:
    """Each part of the cost is the difference between two repairs. Version 1 has only the published one."""
    cost = {repair.name: task.costs(repair.moves).sum(axis=1) for repair in repairs}
    whole = cost["published"]
    allowance = cost_of_rounding(task) + 2 * SAME_SUMS * whole
    verdict.hours(differs(decisions["cost"], whole, allowance), "the cost is not the sum of the moves' costs")
    parts = decisions[_PARTS].to_numpy(float).sum(axis=1)
    verdict.hours(differs(decisions["cost"], parts, allowance), "congestion and the errors do not add up to the cost")
    if task.version == 1:
        return
    without_forecast_errors = cost.get("model", whole)
    due = {
        "nominal_cost": cost["nominal"],
        "congestion_cost": cost["congestion"],
        "model_error_cost": without_forecast_errors - cost["congestion"],
        "forecast_error_cost": whole - without_forecast_errors,
        "tap_gap": whole - cost.get("continuous", whole),
    }
    for column, values in due.items():
        verdict.hours(differs(decisions[column], values, allowance), f"{column} is not what the proofs' moves cost")


def check_cost_shares(decisions: pd.DataFrame, rows: StatedRows, verdict: Verdict) -> None:
    """The cost goes by price times violation, and the cost of margins by price times margin."""
    price = rows.column("shadow_price")
    share_of_cost = _shares(rows, price * rows.column("violation_before"), price)
    share_of_margins = _shares(rows, price * rows.column("margin"), share_of_cost)
    # With couplings, margins elsewhere can make an hour free; it then has a saving but no limit to charge it to.
    has_cost = decisions["cost"].to_numpy(float) > 0
    for column, total, share in (
        ("allocated_cost", "cost", share_of_cost),
        ("model_error_cost", "model_error_cost", share_of_margins),
        ("forecast_error_cost", "forecast_error_cost", share_of_margins),
    ):
        whole, stated = decisions[total].to_numpy(float), rows.column(column)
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
