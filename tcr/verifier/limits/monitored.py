"""The limits of every kind, side by side.

Each side of a limit is compared as a *level*, which must not exceed its bound: the side (+1 or -1) times a weighted
sum of the grid's state, plus what a current or MVA adds to a line's MW.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.schedule import positions
from tcr.verifier.axes import SIDES
from tcr.verifier.limits import LIMIT_KINDS
from tcr.verifier.tolerances import VOLTAGE_SCALE

if TYPE_CHECKING:
    from tcr.verifier.grids.grid import Grid
    from tcr.verifier.hourly import HourlyNetworks
    from tcr.verifier.limits.kind import LimitKind
    from tcr.verifier.ratings import LineRatings
    from tcr.verifier.task import Task


@dataclass(frozen=True, eq=False)
class LimitBounds:
    """The bound on each level in some `hours`, and the `fixed_margin` that a method without samples keeps from it."""

    hours: slice
    ratings: LineRatings
    bound: Annotated[Floats, "n_stage n_side n_hour n_limit"]
    fixed_margin: Annotated[Floats, "n_stage n_side n_hour n_limit"]


class MonitoredLimits:
    """`rated_line` is the line whose rating a limit is, or -1."""

    def __init__(self, task: Task) -> None:
        self._task = task
        kinds = [kind(task) for kind in LIMIT_KINDS]
        self._kinds = [kind for kind in kinds if len(kind.ids)]
        sizes = [len(kind.ids) for kind in self._kinds]
        ends = np.cumsum(sizes, dtype=int)
        self._places = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.count = sum(sizes)

        self.kind = np.repeat([kind.name for kind in self._kinds], sizes)
        self.ids = np.array([name for kind in self._kinds for name in kind.ids], object)
        self.is_symmetric: Annotated[Bools, "n_limit"] = np.repeat([kind.is_symmetric for kind in self._kinds], sizes)
        holds = [kind.holds_if_nothing_is_lost for kind in self._kinds]
        self.holds_if_nothing_is_lost: Annotated[Bools, "n_limit"] = np.repeat(holds, sizes)
        quantity = np.repeat([kind.quantity for kind in self._kinds], sizes)
        self.is_voltage: Annotated[Bools, "n_limit"] = quantity == "voltage"
        self.is_loading: Annotated[Bools, "n_limit"] = quantity == "loading"

        n_state = task.n_line + task.n_bus * task.grid_model.has_voltages
        blocks = [self._on_state(kind, n_state) for kind in self._kinds]
        self.weights: Annotated[sp.csr_array, "n_limit n_state"] = sp.vstack(
            blocks or [sp.csr_array((0, n_state))], "csr"
        )
        self.rated_line: Annotated[Ints, "n_limit"] = np.full(self.count, -1)
        self.rated_line[self.is_loading] = self.weights[np.flatnonzero(self.is_loading)].indices

    def locate(self, kind: np.ndarray, ids: pd.Series) -> Annotated[Ints, "n_row"]:
        """The limit that each `kind` and id name, or -1."""
        limit = np.full(len(kind), -1)
        for each, place in zip(self._kinds, self._places, strict=True):
            own = kind == each.name
            position = positions(ids[own], each.ids)
            limit[own] = np.where(position < 0, -1, place.start + position)
        return limit

    def applies(self, grid: Grid, contingency: int) -> Annotated[Bools, "n_limit"]:
        return np.concatenate([np.zeros(0, bool), *(kind.applies(grid, contingency) for kind in self._kinds)])

    def is_exempt(self, contingency: int) -> Annotated[Bools, "n_limit"]:
        return np.concatenate([np.zeros(0, bool), *(kind.is_exempt(contingency) for kind in self._kinds)])

    def scale(self, grid: Grid) -> Annotated[Floats, "n_limit"]:
        return np.concatenate([np.zeros(0), *(kind.scale(grid) for kind in self._kinds)])

    def bounds(self, networks: HourlyNetworks, hours: slice, ratings: LineRatings) -> LimitBounds:
        shape = self._task.n_stage, len(SIDES), hours.stop - hours.start, self.count
        bound, fixed_margin = np.empty(shape), np.empty(shape)
        for kind, place in zip(self._kinds, self._places, strict=True):
            band = kind.band(networks, hours, ratings)
            upper, lower, margin = band.upper, band.lower, band.fixed_margin
            if kind.quantity == "voltage":
                upper = VOLTAGE_SCALE * upper**2
                lower = VOLTAGE_SCALE * lower**2
                margin = VOLTAGE_SCALE * 2 * margin
            bound[:, 0, :, place] = upper
            bound[:, 1, :, place] = -lower
            fixed_margin[:, 0, :, place] = margin
            fixed_margin[:, 1, :, place] = margin
        return LimitBounds(hours, ratings, bound, fixed_margin)

    def evidence(self) -> Annotated[np.ndarray, "n_limit"]:
        evidence = np.full(self.count, "unverified", object)
        for kind, place in zip(self._kinds, self._places, strict=True):
            if (known := kind.evidence()) is not None:
                evidence[place] = known.astype(object).reindex(kind.ids, fill_value="unverified")
        return evidence

    def _on_state(self, kind: LimitKind, n_state: int) -> Annotated[sp.csr_array, "n_limit n_state"]:
        weights = sp.csr_array(kind.weights)
        first_column = self._task.n_line if kind.quantity == "voltage" else 0
        parts = weights.data, weights.indices + first_column, weights.indptr
        return sp.csr_array(parts, shape=(len(kind.ids), n_state))
