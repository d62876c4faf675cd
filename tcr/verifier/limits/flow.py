"""Each line's thermal limit, in the intact grid and after every outage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np
import scipy.sparse as sp

from tcr.verifier.limits.kind import Band, LimitKind

if TYPE_CHECKING:
    import pandas as pd

    from tcr.arrays import Bools, Floats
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

    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        network = grid.intact
        is_secured = grid.is_secured[network.from_index] & grid.is_secured[network.to_index]
        return network.live & is_secured

    def band(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> Band:
        return Band(-ratings.limit_mw, ratings.limit_mw, ratings.fixed_margin_mw)

    def scale(self, grid: Grid) -> Annotated[Floats, "n_limit"]:
        """A line that has lost a circuit keeps only the share of its rating that is left."""
        return 1 / np.where(grid.share_left > 0, grid.share_left, 1.0)

    def evidence(self) -> pd.Series | None:
        return self.task.belief.line_evidence
