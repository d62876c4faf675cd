"""The reference bus may take the losses that the model shares among the units.

No reading shows which it is. So in every sample a row has the worse of the two, and the risk holds for either.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint
from tcr.limits.models.model import State
from tcr.limits.rows import RowTerms
from tcr.model import participation
from tcr.model.belief import Belief
from tcr.physics.ac import AcState
from tcr.physics.quantities import loading


class _Change(NamedTuple):
    """With the slack at the reference, less with it shared. `size` is what a current or MVA has beyond its MW."""

    state: State
    size: Annotated[Floats, "n_hour n_line"]


class SlackErrors:
    def __init__(self, belief: Belief) -> None:
        pass

    @staticmethod
    def applies(belief: Belief) -> bool:
        return belief.samples is not None

    def bound(self, point: OperatingPoint) -> Floats:
        if not participation.losses_in_doubt(point.span.grid.case):
            return np.zeros((1, 1))
        change = self._change(point)
        largest = abs(change.state)
        largest[:, : point.model.n_line] += abs(change.size)
        return point.bound_by_limit(largest)

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        if not participation.losses_in_doubt(point.span.grid.case):
            return
        change = self._change(point)
        rise = (rows.weight * change.state[place[:, None], rows.entry]).sum(axis=1)

        rated = np.flatnonzero(rows.index.rated_line >= 0)
        line, contingency = rows.index.rated_line[rated], rows.index.contingency[rated]
        screen = point.part.topology.screen
        scale = 1.0 if screen is None else screen.rating_scale(line, contingency)
        rise[rated] += scale * change.size[place[rated], line]
        errors += np.maximum(rise, 0.0)[:, None]

    def _change(self, point: OperatingPoint) -> _Change:
        """It is zero in an hour whose losses the reference bus could not deliver."""
        if self not in point.memo:
            ac, limit = point.part.ac, point.span.grid.case.limit
            assert ac is not None
            shared = point.ac_flow
            single = ac.solve(point.hours, point.moves, single_slack=True)

            def size(solved: AcState) -> Floats:
                return loading(ac.flows.network, solved, limit) - abs(solved.flow_mw)

            state = np.zeros(point.state.shape)
            state[:, : point.model.n_line] = np.nan_to_num(single.flow_mw - shared.flow_mw)
            point.memo[self] = _Change(state, np.nan_to_num(size(single) - size(shared)))
        return point.memo[self]
