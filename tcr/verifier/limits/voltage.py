"""Each bus's voltage band, on a model that has voltages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import numpy as np
import scipy.sparse as sp

from tcr.verifier.limits.kind import Band, LimitKind

if TYPE_CHECKING:
    import pandas as pd

    from tcr.arrays import Bools
    from tcr.verifier.grids.grid import Grid
    from tcr.verifier.hourly import HourlyNetworks
    from tcr.verifier.ratings import LineRatings
    from tcr.verifier.task import Task


class VoltageLimits(LimitKind):
    name = "voltage"
    quantity = "voltage"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        buses = task.case.network.buses.index
        self.ids = buses if task.grid_model.has_voltages else buses[:0]
        self.weights = sp.eye_array(len(self.ids), format="csr")

    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        """No unit can move the voltage that a substation holds."""
        return ~np.isin(np.arange(len(self.ids)), grid.intact.references)

    def band(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> Band:
        margin_pu = self.task.belief.voltage_margin_pu
        return Band(
            lower=networks.highest("buses", "v_min_pu", hours),
            upper=networks.lowest("buses", "v_max_pu", hours),
            fixed_margin=0.0 if margin_pu is None else margin_pu,
        )

    def evidence(self) -> pd.Series | None:
        return self.task.belief.bus_evidence
