"""The columns of the linear program: one for each priced step of each control, in each hour."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats
from tcr.model.controls import Segments
from tcr.model.settings import Objective
from tcr.repair.couplings import Coupling
from tcr.repair.problem import TOLERANCE, Matrix, Moves, MoveSpace

# A move smaller than this is the solver's rounding.
DUST = 1e-9


class Columns:
    """A column's value is how much of its step is taken, so it is never negative.

    Attributes:
        segments: the steps, which are cut in two at a coupling's kink.
        lower: the least of each step that the control's bounds force, hours by columns.
        upper: the most of it that they allow.
        costs: what the objective charges for it.
    """

    def __init__(self, space: MoveSpace, objective: Objective) -> None:
        self.segments, self._is_past_kink = _cut_at_kinks(space)
        self.count = len(self.segments.control)
        self.lower, self.upper = self._bounds(space.lower, space.upper)
        self.costs: Annotated[Floats, "n_hour n_column"] = np.broadcast_to(
            self.segments.weights(objective), self.lower.shape
        )
        self._space = space

    def entries(self, gradients: Annotated[Matrix, "n_row n_control"]) -> Annotated[Matrix, "n_row n_column"]:
        """Rows on the controls as rows on one hour's columns."""
        entries = gradients[:, self.segments.control] * self.segments.direction
        return sp.csr_array(entries) if sp.issparse(entries) else entries

    def coupling_entries(self, coupling: Coupling) -> Annotated[sp.csr_array, "n_row n_column"]:
        """How one hour's columns count in a coupling's rows."""
        segments = self.segments
        row, column = np.nonzero(coupling.control[:, None] == segments.control)
        slope = segments.direction[column]
        if coupling.kink is not None:
            is_above = (slope > 0) == self._is_past_kink[column]
            slope = slope * np.where(is_above, coupling.kink.slope_above[row], coupling.kink.slope_below[row])
        return sp.csr_array((slope, (row, column)), shape=(len(coupling.control), self.count))

    def moves(self, values: Floats) -> Moves:
        """The net moves, from the columns' values for one hour after another."""
        up, down = self.segments.totals(values.reshape(-1, self.count))
        moves = up - down
        moves[abs(moves) < DUST] = 0.0
        return moves

    def one_sided(self, hours: slice, values: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """These bounds on the columns of some hours, narrowed where the `values` use both sides of a kink at once.

        So a store never charges and discharges together to waste energy. The side is the one on which the move can
        count for as much as it does now, so the coupling's rows can still be kept. Returns None if no move needs that.
        """
        space = self._space
        taken = values.reshape(-1, self.count)
        moves = np.zeros(space.lower.shape)
        moves[hours] = self.moves(values)
        lowest, highest = space.lower.copy(), space.upper.copy()
        for coupling in space.couplings:
            if (kink := coupling.kink) is None:
                continue
            control = coupling.control
            in_program = taken @ self.coupling_entries(coupling).T
            uses_both = abs(in_program - kink.counted(moves[:, control])[hours]) > TOLERANCE / 100
            beyond_kink = (in_program - kink.counted(kink.move)[hours]) / kink.slope_above
            is_above = beyond_kink > TOLERANCE
            at_kink = np.clip(kink.move[hours], lowest[hours, control], highest[hours, control])
            lowest[hours, control] = np.where(uses_both & is_above, at_kink, lowest[hours, control])
            highest[hours, control] = np.where(uses_both & ~is_above, at_kink, highest[hours, control])
        if (lowest == space.lower).all() and (highest == space.upper).all():
            return None
        least, most = self._bounds(lowest, highest)
        narrowed = np.maximum(lower, least[hours].ravel()), np.minimum(upper, most[hours].ravel())
        return None if (narrowed[0] == lower).all() and (narrowed[1] == upper).all() else narrowed

    def _bounds(self, lowest: Moves, highest: Moves) -> tuple[Annotated[Floats, "n_hour n_column"], ...]:
        """The least and the most of each step that keep the moves within these bounds."""
        segments = self.segments
        goes_up = segments.direction > 0
        lowest, highest = lowest[:, segments.control], highest[:, segments.control]
        least_distance = np.where(goes_up, lowest, -highest)
        most_distance = np.where(goes_up, highest, -lowest)
        return self._within_steps(least_distance), self._within_steps(most_distance)

    def _within_steps(self, distance: Floats) -> Floats:
        return np.minimum(np.maximum(distance - self.segments.start, 0.0), self.segments.length)


def _cut_at_kinks(space: MoveSpace) -> tuple[Segments, Annotated[Bools, "n_column"]]:
    """Each step of a control with a kink as two: its part before the kink, and its part past it."""
    segments = space.segments
    kinks = [(coupling.control, coupling.kink.move) for coupling in space.couplings if coupling.kink is not None]
    if not kinks:
        return segments, np.zeros(len(segments.control), bool)
    control = np.concatenate([control for control, _ in kinks])
    if len(np.unique(control)) < len(control):
        raise NotImplementedError("a control can have only one kink")
    kink_move = np.zeros(space.lower.shape)
    kink_move[:, control] = np.hstack([move for _, move in kinks])

    is_held = ((space.lower == 0) & (space.upper == 0)).all(axis=0)
    is_cut = np.isin(segments.control, control[~is_held[control]])
    distance = segments.direction * kink_move[:, segments.control]
    before_kink = np.clip(distance - segments.start, 0.0, segments.length)
    past_kink = np.maximum(segments.width - before_kink, 0.0)

    step = np.repeat(np.arange(len(is_cut)), 1 + is_cut)
    is_past_kink = np.diff(step, prepend=-1) == 0
    first_part = np.where(is_cut, before_kink, segments.width)
    width = np.where(is_past_kink, past_kink[:, step], first_part[:, step])
    price = np.broadcast_to(segments.price[:, step], width.shape)
    return Segments(segments.control[step], segments.direction[step], price, width), is_past_kink
