"""The few calls into HiGHS that every program shares."""

from __future__ import annotations

import math
from typing import Any

import highspy
import numpy as np

from tcr.arrays import Floats, Ints
from tcr.progress import OutOfTime, seconds_left

# A solve takes a few pivots, so whatever pays off only over many is turned off.
OPTIONS: dict[str, Any] = {"output_flag": False, "presolve": "off", "simplex_scale_strategy": 0}
OPTIMAL = highspy.HighsModelStatus.kOptimal
# HiGHS drops smaller entries of a matrix, with a warning.
SMALLEST_ENTRY = 1e-9
# HiGHS's own tolerance on the sign of a price, and the least that it accepts.
PRICE_TOLERANCE, LEAST_PRICE_TOLERANCE = 1e-7, 1e-10

_ERROR = highspy.HighsStatus.kError


class SolverError(RuntimeError):
    """HiGHS refused a model, or neither solved it nor proved it infeasible."""


def check(status: highspy.HighsStatus) -> None:
    if status == _ERROR:
        raise SolverError("HiGHS refused a change to the repair model")


def empty_model() -> Any:
    highs = highspy.Highs()
    for option, value in OPTIONS.items():
        check(highs.setOptionValue(option, value))
    return highs


def run(highs: Any) -> highspy.HighsModelStatus:
    """Solve, but not beyond the deadline."""
    left_s = seconds_left()
    has_deadline = left_s < math.inf
    if has_deadline:
        # HiGHS holds its limit against the time of all this model's solves.
        check(highs.setOptionValue("time_limit", highs.getRunTime() + left_s))
    highs.run()
    status = highs.getModelStatus()
    if has_deadline:
        check(highs.setOptionValue("time_limit", math.inf))
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise OutOfTime
    return status


def add_free_rows(highs: Any, starts: Ints, columns: Ints, values: Floats) -> None:
    """Rows in compressed form, with no bounds yet."""
    free = np.full(len(starts), np.inf)
    check(
        highs.addRows(len(starts), -free, free, len(values), starts.astype(np.int32), columns.astype(np.int32), values)
    )


def sharpen_prices(highs: Any, entries: Floats) -> None:
    """Tighten the tolerance on prices for rows with these entries.

    A row's price may have the wrong sign by that tolerance, and a steep row multiplies the error on its way to a move's
    reduced cost. The prices would then no longer prove the optimum.
    """
    steepest = abs(entries).max(initial=1.0)
    wanted = max(PRICE_TOLERANCE / steepest, LEAST_PRICE_TOLERANCE)
    _, present = highs.getOptionValue("dual_feasibility_tolerance")
    if wanted < present:
        check(highs.setOptionValue("dual_feasibility_tolerance", wanted))
