"""No hour is certified in which something that the flow does not model could break a limit.

An hour that is withheld claims nothing, so that needs no proof.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tcr.model.unmodelled.exposure import Exposure
from tcr.verifier.errors.source import HourSamples
from tcr.verifier.recount import Recount
from tcr.verifier.tolerances import TOLERANCE

if TYPE_CHECKING:
    import pandas as pd

    from tcr.verifier.flows import RepairFlows
    from tcr.verifier.limits.monitored import LimitBounds
    from tcr.verifier.security import VariantFlows
    from tcr.verifier.task import Task
    from tcr.verifier.verdict import Verdict


class UnmodelledCheck:
    """Counts the failing samples once more, with each device at one end of its range in each."""

    def __init__(self, task: Task, exposure: Exposure) -> None:
        self._task, self._exposure = task, exposure
        self._exposed = copy(task)
        self._recount = None
        if exposure.belief is None:
            return
        self._exposed.belief = exposure.belief
        settings = task.case.settings
        if task.belief.samples is None and settings.losses == "either":
            self._exposed.case = replace(task.case, settings=settings.model_copy(update={"losses": "participation"}))
        self._recount = Recount(self._exposed)

    def add(self, solved: list[VariantFlows], bounds: LimitBounds) -> None:
        if self._recount is not None:
            self._recount.add(solved, HourSamples(self._exposed, bounds))

    def check(self, decisions: pd.DataFrame, flows: RepairFlows, verdict: Verdict) -> None:
        task, exposure = self._task, self._exposure
        is_exposed = np.full(task.n_hour, exposure.is_unbounded)
        is_exposed |= exposure.is_added_to(task.controls, flows.repair.moves, 2 * TOLERANCE)
        if self._recount is not None:
            allowed = 0.0 if task.belief.samples is None else task.case.settings.risk * self._recount.n_sample
            is_exposed |= self._recount.fewest > np.maximum(allowed, decisions["failed_samples"].to_numpy(float))
        is_certified = decisions["risk"].to_numpy(float) != 1
        verdict.hours(is_exposed & is_certified, "it is certified, but what is not modelled could break a limit")
