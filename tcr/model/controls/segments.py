"""What it costs to move a control: a price for each step up or down from its start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.settings import Objective

# What a free move weighs in the objective, so that of equally cheap repairs the one that moves least wins. It is a
# hundred times the solver's tolerance on prices.
TIE_BREAK = 1e-5
# A square weighs at least this share of the dearest: with weights further apart the solvers lose the optimum.
LEAST_SQUARE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Segments:
    """The priced steps of some controls. A move fills its control's steps in order.

    All steps up come first and then all steps down, each sorted by control: `Segments.of` puts them so. A control has
    at least one step each way, which may have no width. An array with one row holds for every hour.

    Attributes:
        control: the position of each step's control.
        direction: +1 for a step up, and -1 for a step down.
        price: what one unit of the step costs for an hour. It is negative where the operator is paid.
        width: how far the step goes. A move that bounds force beyond the last step pays that step's price.
    """

    control: Annotated[Ints, "n_segment"]
    direction: Annotated[Floats, "n_segment"]
    price: Annotated[Floats, "n_hour n_segment"]
    width: Annotated[Floats, "n_hour n_segment"]

    @classmethod
    def flat(cls, cost_up: Annotated[Floats, "n_control"], cost_down: Annotated[Floats, "n_control"]) -> Segments:
        """One endless step each way for each control."""
        n_control = len(cost_up)
        control = np.tile(np.arange(n_control), 2)
        direction = np.repeat([1.0, -1.0], n_control)
        price = np.concatenate([cost_up, cost_down])[None]
        return cls(control, direction, price, np.full(price.shape, np.inf))

    @classmethod
    def of(cls, control: Ints, direction: Floats, price: Floats, width: Floats) -> Segments:
        """From steps in any order, as long as those of one control and direction come cheapest first."""
        order = np.lexsort((control, -direction))
        price, width = np.broadcast_arrays(price, width)
        segments = cls(control[order], direction[order], price[:, order], width[:, order])
        segments._require_convex()
        return segments

    @classmethod
    def joined(cls, parts: Sequence[Segments]) -> Segments:
        """The steps of several groups of controls, numbered one group after another."""
        if len(parts) == 1:
            return parts[0]
        n_hour = max(len(part.price) for part in parts)
        first_control = np.cumsum([0, *(part.n_control for part in parts)])
        control = np.concatenate([part.control + first for part, first in zip(parts, first_control, strict=False)])
        direction = np.concatenate([part.direction for part in parts])
        price = np.hstack([_for_hours(part.price, n_hour) for part in parts])
        width = np.hstack([_for_hours(part.width, n_hour) for part in parts])
        return cls.of(control, direction, price, width)

    @property
    def n_control(self) -> int:
        return len(self.first) // 2

    @cached_property
    def first(self) -> Ints:
        """The first step up of each control, and then the first step down of each."""
        new_control = np.diff(self.control, prepend=-1) != 0
        new_direction = np.diff(self.direction, prepend=0.0) != 0
        return np.flatnonzero(new_control | new_direction)

    @cached_property
    def start(self) -> Annotated[Floats, "n_hour n_segment"]:
        """How far the control has moved where each step begins."""
        start = np.zeros(self.width.shape)
        for step in self._later.tolist():
            start[:, step] = start[:, step - 1] + self.width[:, step - 1]
        return start

    @cached_property
    def length(self) -> Annotated[Floats, "n_hour n_segment"]:
        """The widths, with no end to the last step each way."""
        length = np.full(self.width.shape, np.inf)
        length[:, self._later - 1] = self.width[:, self._later - 1]
        return length

    def in_hours(self, hours: Ints | slice) -> Segments:
        if len(self.price) == 1:
            return self
        return Segments(self.control, self.direction, self.price[hours], self.width[hours])

    def taken(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_segment"]:
        """How much of each step these moves take."""
        distance = self.direction * moves[:, self.control]
        return np.minimum(np.maximum(distance - self.start, 0.0), self.length)

    def totals(self, values: Annotated[Floats, "n_hour n_segment"]) -> tuple[Floats, Floats]:
        """The sums over each control's steps up, and over its steps down."""
        sums = np.add.reduceat(values, self.first, axis=1)
        return sums[:, : self.n_control], sums[:, self.n_control :]

    def cost(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control"]:
        """What each move costs for one hour."""
        cost_up, cost_down = self.totals(self.taken(moves) * self.price)
        return cost_up + cost_down

    def weights(self, objective: Objective) -> Annotated[Floats, "n_hour n_segment"]:
        """What the objective charges for one unit of each step, or under "quadratic" for its square."""
        if objective != "quadratic":
            return np.maximum(self.price, np.minimum(self.price, 0.0) + TIE_BREAK)
        if len(self._later) or (self.price < 0).any():
            what = 'objective = "quadratic" needs one price each way for each control, and none below zero'
            raise InputError(Problem("study", "key settings.objective", what, 'Use objective = "l1".'))
        dearest = self.price.max(axis=1, keepdims=True)
        return np.maximum(self.price, LEAST_SQUARE_SHARE * np.where(dearest > 0, dearest, 1.0))

    @cached_property
    def _later(self) -> Ints:
        """The steps that follow another."""
        return np.delete(np.arange(len(self.control)), self.first)

    def _require_convex(self) -> None:
        """A linear program would take the steps out of order, or both ways at once."""
        expected = np.tile(np.arange(self.n_control), 2)
        if not np.array_equal(self.control[self.first], expected):
            raise ValueError("every control needs a step up and a step down")
        later = self._later
        if not (self.width >= 0).all() or np.isinf(self.width[:, later - 1]).any():
            raise ValueError("a step's width is negative, or is endless though another step follows")
        if (self.price[:, later] < self.price[:, later - 1]).any():
            raise ValueError("a control's steps must come cheapest first")
        first_up, first_down = np.split(self.price[:, self.first], 2, axis=1)
        if (first_up + first_down < 0).any():
            raise ValueError("a control would be paid for moving both ways at once")


def _for_hours(values: Floats, n_hour: int) -> Floats:
    return np.broadcast_to(values, (n_hour, values.shape[1]))
