"""What a source of error is, and the operating point at which it is asked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Protocol

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.layout import CurativeMoves
from tcr.limits.models.model import GridModel, State
from tcr.limits.parts import Part
from tcr.limits.rows import RowTerms
from tcr.limits.span import SpanLimits
from tcr.physics.ac import AcState
from tcr.physics.slopes import AcSlopes
from tcr.repair.problem import Moves

# Where a bound is no strict one it is taken this many times over. Missing a row then takes an error of thrice the
# largest of a thousand samples.
SAFETY = 3.0


@dataclass(eq=False)
class OperatingPoint:
    """Some `hours` of one part of a span. `moves`, `state` and the `curative` moves have a row for each.

    `largest_state` bounds the size of each entry of the state, also in the hours that are asked about next.
    """

    span: SpanLimits
    part: Part
    hours: Ints
    moves: Moves
    state: State
    curative: CurativeMoves
    largest_state: Annotated[Floats, "n_state"]
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def model(self) -> GridModel:
        return self.part.topology.model

    def bound_by_limit(self, size: State, size_after: State | None = None) -> Annotated[Floats, "n_hour n_one_side"]:
        """From a bound on each entry of the state, one on each limit. Both have a row for each hour, or one for all.

        After an outage a quantity also inherits error from what was lost. `size_after` stands in for `size` there.
        """
        layout, topology = self.span.grid.layout, self.part.topology
        intact = topology.monitored.largest(size)
        if topology.screen is None:
            return intact
        after = topology.screen.largest_after((size if size_after is None else size_after).max(axis=0))
        bound = np.zeros((len(size), layout.n_one_side))
        for stage, own in layout.stages.items():
            bound[:, own] = intact if stage == "normal" else after
        return bound

    def terms_on(self, quantity: str, rows: RowTerms, place: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Term by term: the rows that have it on this quantity, its lines or buses, and its weights by MW or pu."""
        own = self.model.entries[quantity]
        for entry, weight in zip(rows.entry.T, rows.weight.T, strict=True):
            which = np.flatnonzero((entry >= own.start) & (entry < own.stop) & (weight != 0))
            if len(which):
                slope = self.model.slope(quantity, self.state[place[which], entry[which]])
                yield which, entry[which] - own.start, weight[which] * slope

    def ac_slopes(self, place: int) -> AcSlopes:
        assert self.part.ac is not None
        if ("slopes", place) not in self.memo:
            self.memo["slopes", place] = AcSlopes(self.part.ac.flows.intact, self.ac_flow, place)
        return self.memo["slopes", place]

    @cached_property
    def ac_flow(self) -> AcState:
        assert self.part.ac is not None
        return self.part.ac.solve(self.hours, self.moves)


class ErrorSource(Protocol):
    """One reason why the truth may differ from the calibrated model. Sample s of all sources is one possible world."""

    def bound(self, point: OperatingPoint) -> Annotated[Floats, "n_hour n_one_side"]:
        """A bound on each limit's error, for each hour or for all. A row with more headroom is not sampled."""

    def add(
        self, errors: Annotated[Floats, "n_row n_sample"], point: OperatingPoint, rows: RowTerms, place: Ints
    ) -> None:
        """Add this source's samples. `place` pairs each row with one of the point's hours."""


def of_state(rows: RowTerms, by_entry: Annotated[Floats, "n_state n_column"]) -> Annotated[Floats, "n_row n_column"]:
    """What changes of the state, one in each column, do to these rows."""
    changes = np.zeros((len(rows.entry), by_entry.shape[1]), by_entry.dtype)
    for entry, weight in zip(rows.entry.T, rows.weight.T, strict=True):
        changes += weight.astype(by_entry.dtype)[:, None] * by_entry[entry]
    return changes
