"""Each interface's limits: in the intact grid or, for a flowgate, after its one contingency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.model.interfaces import Interfaces
from tcr.verifier.axes import NO_CONTINGENCY
from tcr.verifier.limits.kind import Band, LimitKind

if TYPE_CHECKING:
    import pandas as pd

    from tcr.arrays import Bools
    from tcr.verifier.grids.grid import Grid
    from tcr.verifier.hourly import HourlyNetworks
    from tcr.verifier.ratings import LineRatings
    from tcr.verifier.task import Task


class InterfaceLimits(LimitKind):
    name = "interface"
    quantity = "flow_mw"
    holds_if_nothing_is_lost = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._interfaces = interfaces = Interfaces.of(task.case)
        self.ids, self.weights = interfaces.ids, interfaces.weights
        names = task.contingency_names
        self._after = np.array([NO_CONTINGENCY if name is None else names.get_loc(name) for name in interfaces.after])

    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        """A flowgate whose lines are all cut off lies in the part of the grid that is not secured."""
        has_a_secured_line = abs(self.weights) @ grid.is_line_secured > 0
        return (self._after == contingency) & has_a_secured_line

    def band(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> Band:
        return Band(self._interfaces.min_mw, self._interfaces.max_mw)

    def evidence(self) -> pd.Series | None:
        return self._interfaces.evidence(self.task.belief.line_evidence)
