"""Each line's thermal limit, in the intact grid and after every outage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np
import scipy.sparse as sp

from tcr.model.schedule import positions
from tcr.verifier.axes import NO_CONTINGENCY
from tcr.verifier.limits.kind import Band, LimitKind

if TYPE_CHECKING:
    import pandas as pd

    from tcr.arrays import Bools, Floats, Ints
    from tcr.verifier.grids.grid import Grid
    from tcr.verifier.hourly import HourlyNetworks
    from tcr.verifier.ratings import LineRatings
    from tcr.verifier.task import Task


class FlowLimits(LimitKind):
    name = "flow"
    quantity = "loading"
    is_symmetric = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.ids = task.case.network.lines.index
        self.weights = sp.eye_array(len(self.ids), format="csr")
        self._exempt_lines: dict[str | None, Ints] = {}
        if (unmonitored := task.case.unmonitored) is not None:
            lines = positions(unmonitored["line"], self.ids)
            by_outage = unmonitored.groupby("contingency", observed=True).indices
            self._exempt_lines = {str(outage): lines[rows] for outage, rows in by_outage.items()}
            self._exempt_lines[None] = lines[unmonitored["contingency"].isna()]

    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        return grid.intact.live & grid.is_line_secured

    def is_exempt(self, contingency: int) -> Annotated[Bools, "n_limit"]:
        outage = None if contingency == NO_CONTINGENCY else self.task.contingency_names[contingency]
        is_exempt = np.zeros(len(self.ids), bool)
        is_exempt[self._exempt_lines.get(None, [])] = True
        is_exempt[self._exempt_lines.get(outage, [])] = True
        return is_exempt

    def band(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> Band:
        return Band(-ratings.limit_mw, ratings.limit_mw, ratings.fixed_margin_mw)

    def scale(self, grid: Grid) -> Annotated[Floats, "n_limit"]:
        """A line that has lost a circuit keeps only the share of its rating that is left."""
        return 1 / np.where(grid.share_left > 0, grid.share_left, 1.0)

    def evidence(self) -> pd.Series | None:
        return self.task.belief.line_evidence
