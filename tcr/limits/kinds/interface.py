"""Each interface's limits: in the intact grid or, for a flowgate, after its one contingency."""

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
from tcr.model.interfaces import Interfaces


class InterfaceLimits(LimitKind):
    name = "interface"

    def __init__(self, case: Case) -> None:
        self._interfaces = Interfaces.of(case)
        self.ids = self._interfaces.ids
        self.only_after = self._interfaces.after

    def monitored(self, model: GridModel) -> sp.csr_array:
        return self._interfaces.weights @ model.select("flow_mw")

    def bounds(self, conditions: Conditions, stage: Stage) -> tuple[Floats, Floats]:
        """A flowgate holds at once and after any curative moves alike."""
        interfaces = self._interfaces
        holds = interfaces.is_flowgate != (stage == "normal")
        return np.where(holds, interfaces.min_mw, -np.inf), np.where(holds, interfaces.max_mw, np.inf)

    def evidence(self, belief: Belief) -> pd.Series | None:
        return self._interfaces.evidence(belief.line_evidence)
