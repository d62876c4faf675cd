"""Each control's cost as a piecewise linear function of its move."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Floats
from tcr.model.controls import Segments
from tcr.verifier.tolerances import TOLERANCE


@dataclass(frozen=True, eq=False)
class PricedSteps:
    """The steps of a move in one direction, in the order in which they are taken.

    An hour's axis of length one stands for every hour. A price may be negative. A control's last step has no end, since
    its range bounds the move, and a control with fewer steps than the others repeats it.
    """

    ends: Annotated[Floats, "n_hour n_control n_step"]
    price: Annotated[Floats, "n_hour n_control n_step"]

    @classmethod
    def of(cls, segments: Segments, direction: int) -> PricedSteps:
        own = np.flatnonzero(segments.direction == direction)
        n_own_step = np.bincount(segments.control[own])
        first = np.cumsum(n_own_step) - n_own_step
        step = np.arange(n_own_step.max(initial=1))
        last_step = n_own_step[:, None] - 1
        segment = own[first[:, None] + np.minimum(step, last_step)]
        width = np.where(step < last_step, segments.width[:, segment], np.inf)
        return cls(np.cumsum(width, axis=-1), segments.price[:, segment])

    def taken(self, size: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control n_step"]:
        reached = np.minimum(size[..., None], self.ends)
        return np.diff(reached, axis=-1, prepend=0.0)

    def cost(self, size: Annotated[Floats, "n_hour n_control"], power: int) -> Annotated[Floats, "n_hour n_control"]:
        return (self.price * self.taken(size) ** power).sum(axis=-1)

    def last_price(self, size: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control"]:
        """The price of the step in which a move of this size ends."""
        is_reached = self.ends >= size[..., None] - TOLERANCE
        step = is_reached.argmax(axis=-1)[..., None]
        price = np.broadcast_to(self.price, is_reached.shape)
        return np.take_along_axis(price, step, axis=-1)[..., 0]


@dataclass(frozen=True, eq=False)
class CostCurves:
    """A step costs its price times what is taken of it, to the `power`."""

    up: PricedSteps
    down: PricedSteps
    power: int = 1

    @classmethod
    def of(cls, segments: Segments) -> CostCurves:
        return cls(PricedSteps.of(segments, +1), PricedSteps.of(segments, -1))

    @classmethod
    def uniform(cls, n_control: int, price: float, power: int = 1) -> CostCurves:
        """One price for every move."""
        shape = 1, n_control, 1
        steps = PricedSteps(np.full(shape, np.inf), np.full(shape, price))
        return cls(steps, steps, power)

    def cost(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control"]:
        """For a whole hour."""
        cost_up = self.up.cost(np.maximum(moves, 0.0), self.power)
        cost_down = self.down.cost(np.maximum(-moves, 0.0), self.power)
        return cost_up + cost_down

    def marginal(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_hour n_control"]:
        """What the last bit of each move costs, for each unit of its size."""
        size = abs(moves)
        price = np.where(moves > 0, self.up.last_price(size), self.down.last_price(size))
        return price * self.power * size ** (self.power - 1)

    def breakpoints(self) -> list[Annotated[Floats, "n_hour n_control"]]:
        """The moves at which the price changes."""
        ends_up = np.moveaxis(self.up.ends, -1, 0)
        ends_down = np.moveaxis(self.down.ends, -1, 0)
        return [np.zeros(ends_up.shape[1:]), *ends_up, *-ends_down]

    @property
    def dearest(self) -> Annotated[Floats, "n_hour n_control"]:
        """The largest size of any price."""
        return np.maximum(abs(self.up.price).max(axis=-1), abs(self.down.price).max(axis=-1))

    def with_least_price(self, least: float) -> CostCurves:
        """The curves in which each step costs at least this, or pays this much less."""

        def raised(steps: PricedSteps) -> PricedSteps:
            price = np.where(steps.price < 0, steps.price + least, np.maximum(steps.price, least))
            return replace(steps, price=price)

        return replace(self, up=raised(self.up), down=raised(self.down))
