"""That switching cuts nothing off, and what it is said to have saved."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.verifier.checks.feasibility import Violations
from tcr.verifier.checks.setpoints import cost_of_rounding
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import groups
from tcr.verifier.tolerances import SAME_SUMS, differs
from tcr.verifier.verdict import Verdict


def check_switching(
    decisions: pd.DataFrame, published: RepairFlows, unswitched: RepairFlows, broken: Violations, verdict: Verdict
) -> None:
    """`broken` is what the repair without switching breaks."""
    task = published.task
    _check_supply(published, verdict)

    costs, unswitched_costs = task.costs(published.repair.moves), task.costs(unswitched.repair.moves)
    saving = unswitched_costs.sum(axis=1) - costs.sum(axis=1) - task.switching.cost
    allowance = cost_of_rounding(task) + 2 * SAME_SUMS * (abs(costs) + abs(unswitched_costs)).sum(axis=1)
    stated = decisions["switching_saving"].to_numpy(float)
    is_stated = ~np.isnan(stated)
    verdict.hours(is_stated & differs(stated, saving, allowance), "switching_saving is not what the proofs' moves cost")
    verdict.hours(is_stated & broken.surely, "switching_saving is stated against a repair that is infeasible")
    verdict.hours(~is_stated & ~broken.possibly, "switching_saving is empty, but the hour holds without switching")

    gap = decisions["switching_gap"].to_numpy(float)
    verdict.hours((gap < 0) | differs(gap, np.full(len(gap), gap[0])), "switching_gap is no equal share of its day's")


def _check_supply(published: RepairFlows, verdict: Verdict) -> None:
    """The two have the same pairs of hour and network, since a switch keeps its state throughout an hour."""
    task = published.task
    switched, scheduled = task.calibrated, task.unswitched
    if switched is scheduled:
        return
    pairs = np.arange(len(switched.hour))
    keeps_islands = [
        np.array_equal(switched.network_in(pair).island, scheduled.network_in(pair).island) for pair in pairs.tolist()
    ]
    verdict.hours(
        switched.hours_of(pairs[~np.array(keeps_islands)]), "the switching splits or joins islands", "actions"
    )

    for part in published.cut_off:
        for _, alike in groups(scheduled.variant[part.pairs]):
            own = part.pairs[alike]
            is_new = scheduled.is_secured(own[0], part.contingency)[part.buses]
            if is_new.any():
                bus = task.case.network.buses.index[part.buses[is_new.argmax()]]
                what = f"with this switching, contingency {task.contingency_names[part.contingency]} cuts off bus {bus}"
                verdict.hours(switched.hours_of(own), what, "actions")
