"""Each line's rating, in the intact grid and after every contingency."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.limits.conditions import Conditions, Stage
from tcr.limits.kinds.kind import LimitKind
from tcr.limits.models import GridModel
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.contingency import names_of
from tcr.model.schedule import positions


class FlowLimits(LimitKind):
    name = "flow"

    def __init__(self, case: Case) -> None:
        self.ids = case.network.lines.index
        self.rated_lines = np.arange(len(self.ids))
        if case.unmonitored is not None:
            secured = {None, *names_of(case.contingencies)}
            lines = positions(case.unmonitored["line"], self.ids).tolist()
            outages = [None if pd.isna(name) else name for name in case.unmonitored["contingency"]]
            self.exempt = [(line, outage) for line, outage in zip(lines, outages, strict=True) if outage in secured]

    def monitored(self, model: GridModel) -> sp.csr_array:
        """An open line has no limit."""
        return model.select("flow_mw") * model.network.live[:, None]

    def bounds(self, conditions: Conditions, stage: Stage) -> tuple[Floats, Floats]:
        limit_mw = conditions.line_limit_mw(stage)
        return -limit_mw, limit_mw

    def fixed_margin(self, conditions: Conditions, belief: Belief, stage: Stage) -> Floats | float:
        margin_mw = conditions.ratings.margin_mw
        if margin_mw is None:
            return 0.0
        return np.nan_to_num(margin_mw, posinf=0.0) * conditions.line_ratio(stage)

    def evidence(self, belief: Belief) -> pd.Series | None:
        return belief.line_evidence
