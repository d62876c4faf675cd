"""One network, intact or after one contingency, with the limits that hold on it."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.verifier.axes import NO_CONTINGENCY
from tcr.verifier.grids.grid import Grid, GridState, Sensitivities
from tcr.verifier.hourly import Variant


class Situation:
    """`applies` marks the limits that hold here, and `is_exempt` those that would but are only reported.

    `scale` multiplies each one's value, as `LimitKind.scale` says.
    """

    def __init__(self, variant: Variant, grid: Grid, contingency: int, *, nothing_is_lost: bool = False) -> None:
        self.task, self.variant = variant.task, variant
        self.grid, self.contingency = grid, contingency
        limits = self.task.limits
        exists = limits.applies(grid, contingency)
        if nothing_is_lost:
            exists &= limits.holds_if_nothing_is_lost
        self.is_exempt: Annotated[Bools, "n_limit"] = exists & limits.is_exempt(contingency)
        self.applies: Annotated[Bools, "n_limit"] = exists & ~self.is_exempt
        self.scale: Annotated[Floats, "n_limit"] = limits.scale(grid)
        self._weights = limits.weights
        if not grid.is_secured.all():
            # A line that is cut off adds nothing to a sum.
            self._weights = limits.weights @ sp.diags_array(grid.is_line_secured.astype(float), format="csr")

    @classmethod
    def intact(cls, variant: Variant) -> Situation:
        return cls(variant, variant.task.grid_model(variant.network), NO_CONTINGENCY)

    def after(self, contingency: int) -> Situation | None:
        """What a contingency leaves of the intact grid, or None if it takes nothing and no limit holds for all that."""
        if contingency == NO_CONTINGENCY:
            return self
        grid = self.grid.after(self.variant.outages[contingency])
        if grid is not None:
            return Situation(self.variant, grid, contingency)
        unchanged = Situation(self.variant, self.grid, contingency, nothing_is_lost=True)
        return unchanged if unchanged.applies.any() else None

    @property
    def is_intact(self) -> bool:
        return self.contingency == NO_CONTINGENCY

    def values(self, state: GridState) -> Annotated[Floats, "n_hour n_limit"]:
        """Each limit's weighted sum of the state, signed and scaled."""
        sums = self._weights @ state.value.T
        return np.multiply(sums.T, self.scale, order="C")

    def levels(self, state: GridState) -> tuple[Annotated[Floats, "n_hour n_limit"], ...]:
        """What the upper limit bounds, and what the lower one does."""
        value = self.values(state)
        if state.beyond_mw is None:
            return value, -value
        limits = self.task.limits
        beyond_mw = np.where(limits.is_loading, state.beyond_mw[:, limits.rated_line], 0.0) * self.scale
        return beyond_mw + value, beyond_mw - value

    def weights(self, limits: Annotated[Ints, "n_sum"]) -> Annotated[sp.csr_array, "n_sum n_state"]:
        """The scaled weights of these limits."""
        return scaled_rows(self._weights[limits], self.scale[limits])

    def sensitivities(self, limits: Annotated[Ints, "n_sum"]) -> Sensitivities:
        return self.grid.sensitivities(self.weights(limits))

    def by_control(self, limits: Annotated[Ints, "n_sum"]) -> Annotated[Floats, "n_sum n_control"]:
        """The sensitivity of these limits' values to each control."""
        effect = self.variant.effect
        sensitivities = self.sensitivities(limits)
        by_deg = sensitivities.by_series * self.grid.series_source_per_deg
        by_control = sensitivities.by_mw @ effect.injection_mw.T
        by_control += sensitivities.by_mvar @ effect.injection_mvar.T
        by_control += by_deg @ effect.shift_deg.T
        by_control += sensitivities.by_lost_link @ effect.link_mw.T
        by_control += sensitivities.by_lost_unit @ effect.unit_mw.T
        return by_control


def scaled_rows(matrix: sp.csr_array, factor: Annotated[np.ndarray, "n_row"]) -> sp.csr_array:
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
