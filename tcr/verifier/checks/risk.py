"""The `risk` of `decisions`, and its counts of samples.

risk = (the larger of the failed and the planned samples + 1) / (samples + 1), or the floor if that is higher.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.verifier.axes import PRICE
from tcr.verifier.flows import RepairFlows
from tcr.verifier.recount import Recount
from tcr.verifier.tolerances import SAME_SUMS, differs
from tcr.verifier.verdict import Verdict


def check_risk(
    decisions: pd.DataFrame, flows: RepairFlows, recount: Recount | None, is_withheld: Bools, verdict: Verdict
) -> None:
    """An hour that `is_withheld` for an unmodelled device has a risk of 1, whatever its samples say."""
    task, risk = flows.task, decisions["risk"].to_numpy(float)
    is_certified = (decisions["status"] != "infeasible").to_numpy()
    verdict.hours(~is_certified & (risk != 1), "the risk of an infeasible hour is not 1")
    if recount is None:
        is_stated = is_certified & ~is_withheld & ~np.isnan(risk)
        verdict.hours(is_stated, "a risk is stated, but there are no samples to state it from")
    n_sample = 0 if recount is None else recount.n_sample
    fewest = np.where(is_certified, 0 if recount is None else recount.fewest, 0)
    most = np.where(is_certified, 0 if recount is None else recount.most, 0)
    most_planned = task.case.settings.risk * n_sample * is_certified

    # The floor holds wherever a limit is at stake.
    has_floor = fewest > 0
    if task.version == 1:
        implied = np.round(risk * (n_sample + 1)) - 1
        counted = np.clip(implied, fewest, np.maximum(most, most_planned))
    else:
        failed = decisions["failed_samples"].to_numpy(float)
        planned = decisions["planned_failures"].to_numpy(float)
        verdict.hours(differs(decisions["samples"], n_sample), "samples is not the number of error samples")
        verdict.hours(~(failed >= fewest), "more error samples break a limit than failed_samples says")
        if not flows.has_unstated_start:
            verdict.hours(failed > most, "fewer error samples break a limit than failed_samples says")
        is_allowed = (planned >= 0) & (planned <= most_planned)
        verdict.hours(~is_allowed, "planned_failures is more than the risk allows")
        counted = np.maximum(failed, planned)
        rows = flows.repair.rows
        has_floor |= rows.by_hour(rows.is_monitored & (flows.repair.duals[PRICE] > 0)) > 0
    if not n_sample:
        return

    floor = task.belief.risk_floor
    least_risk = np.maximum((fewest + 1) / (n_sample + 1), floor * has_floor)
    is_too_low = risk < least_risk * (1 - SAME_SUMS)
    verdict.hours(is_certified & is_too_low, "more error samples break a limit than the stated risk allows")
    follows = _follows_from_counts(risk, counted, n_sample, floor, has_floor) | is_withheld
    verdict.hours(is_certified & ~is_too_low & ~follows, "the risk does not follow from the counts of samples")


def _follows_from_counts(
    risk: Floats, counted: Floats, n_sample: int, floor: float, has_floor: Bools
) -> Annotated[Bools, "n_hour"]:
    sampled_risk = (counted + 1) / (n_sample + 1)
    is_under_floor = has_floor & (sampled_risk < floor)
    is_as_sampled = ~differs(risk, sampled_risk) & ~is_under_floor
    is_at_floor = ~differs(risk, floor) & (sampled_risk <= floor + 1 / n_sample)
    return is_as_sampled | is_at_floor
