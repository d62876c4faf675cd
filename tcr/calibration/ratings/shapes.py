"""The candidate models of a rating that varies, and the choice among them by their loss on held-out readings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.distribution import EDGE_PLACES
from tcr.calibration.ratings.tabulation import (
    DERATING,
    GUSTS,
    KNOTS,
    LULLS,
    MIXED,
    Path,
    level_table,
    weather_table,
)
from tcr.discovery.ratings.curve import CEILING, WORSE_WEATHER, ceiling_mw, curve_mw, free_mw
from tcr.discovery.ratings.history import BLOCKS

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure

# A line leaves the shape that suits the lines as a whole only for one that is better by this many standard errors:
# Student's t over the blocks, at 0.5% for each rival.
SWITCH_Z = 3.5
# The gain has to exceed this share of the loss too, since a line that leaves has fewer readings to learn its tail from.
SWITCH_GAIN = 0.05
# No hour counts as if less than this share of the rating were at stake, which is about a meter's noise.
LEAST_AT_STAKE = 0.01
# The loss is flat near its least, so every other edge serves to compare shapes.
CHOICE_STEP = 2
# Knots by edges: the share of each knot in the rating at each edge of a cell.
_TO_EDGES = np.array([np.interp(EDGE_PLACES, np.arange(len(KNOTS)), knot) for knot in np.eye(len(KNOTS))])


class Shape(NamedTuple):
    """Where the departure starts from: the "fitted" curve, the "station"'s weather as it is, or a constant "level"."""

    start: str
    path: Path

    def theta(self, fitted: Floats) -> Floats:
        """Where most readings are at the ceiling the rest of the fit says little, so the station's shapes drop it."""
        return fitted if self.start == "fitted" else fitted * (np.arange(fitted.shape[-1]) == CEILING)


LEVEL = Shape("level", DERATING)
WEATHER_SHAPES = (
    # In a calm only the air's warmth moves a rating, so the readings choose its part, in steps of about 60%.
    *(Shape("fitted", GUSTS._replace(warmth_c=warmth_c)) for warmth_c in (1.5, 2.5, 4.0)),
    Shape("fitted", MIXED),
    Shape("fitted", LULLS),
    Shape("fitted", DERATING),
    Shape("station", MIXED),
    Shape("station", LULLS),
)


@dataclass(frozen=True, eq=False)
class Record:
    """One line's readings, at `rows` of the history and each in a `block`.

    A line with a curve has the weather behind each reading, its `theta`, and as `held_out` a θ for each reading that
    was fitted without it.
    """

    rows: Annotated[Ints, "n_reading"]
    block: Annotated[Ints, "n_reading"]
    value_mw: Annotated[Floats, "n_reading"]
    noise_mw: float
    level_mw: float
    exposure: Exposure | None = None
    theta: Annotated[Floats, "4"] | None = None
    held_out: Annotated[Floats, "n_reading 4"] | None = None

    def edges_mw(self, shape: Shape, *, held_out: bool = True, every: int = 1) -> Floats:
        """Readings by edges of the cells: the rating at each departure, by default on the curve that never saw it."""
        to_edges = _TO_EDGES[:, ::every]
        if shape == LEVEL:
            return np.tile(level_table(np.array(self.level_mw)) @ to_edges, (len(self.rows), 1))
        assert self.exposure is not None
        assert self.theta is not None
        assert self.held_out is not None
        theta = shape.theta(self.held_out[:, None] if held_out else self.theta)
        table_mw = weather_table(self.exposure, theta, np.array([shape.path[1:]], float))[..., 0]
        return np.minimum(table_mw.T @ to_edges, ceiling_mw(self.exposure, theta))


def choose_shapes(records: list[Record], risk: float, *, or_level: bool) -> list[Shape]:
    """A shape for each record: the weather shape with the least loss over all lines, unless its own record objects.

    A line with no curve keeps its level. With `or_level`, one that has a curve may prefer its level too.
    """
    shapes = (*WEATHER_SHAPES, LEVEL) if or_level else WEATHER_SHAPES
    curved = [index for index, record in enumerate(records) if record.exposure is not None]
    chosen = [LEVEL] * len(records)
    if not curved:
        return chosen
    losses = np.array([held_out_losses(records[index], shapes, risk) for index in curved])
    usual = int(losses[:, : len(WEATHER_SHAPES)].sum(axis=(0, 2)).argmin())
    for index, by_shape in zip(curved, losses, strict=True):
        gain = (1 - SWITCH_GAIN) * by_shape[usual] - by_shape
        clear_gain = gain.mean(axis=1) - SWITCH_Z * gain.std(axis=1, ddof=1) / np.sqrt(BLOCKS)
        chosen[index] = shapes[int(clear_gain.argmax()) if clear_gain.max() > 0 else usual]
    return chosen


def held_out_losses(record: Record, shapes: tuple[Shape, ...], risk: float) -> Floats:
    """Shapes by blocks of the pinball loss, each block under the limit that the other blocks would choose.

        lowest reading = usual − √((usual − limit)² + (z · noise)²)
        loss           = (risk · (reading − lowest reading) + max(lowest reading − reading, 0)) / at stake

    Its expectation is least for the true quantile at `risk`, at which z is the Gaussian one. The limit bounds the true
    rating, so the meter's noise is added before it meets the readings. Each hour counts by what bad weather puts at
    stake in it. Otherwise calm hours, whose misses are small but whose limits bind most, would hardly count.
    """
    assert record.exposure is not None
    assert record.theta is not None
    assert record.held_out is not None
    calmer = record.theta + np.r_[WORSE_WEATHER, 0]
    usual_free_mw = free_mw(record.exposure, record.theta)
    at_stake_mw = (usual_free_mw - free_mw(record.exposure, calmer))[:, 0]
    in_block = record.block == np.arange(BLOCKS)[:, None]
    weights = in_block / (at_stake_mw + LEAST_AT_STAKE * record.level_mw)
    usual_mw = curve_mw(record.exposure, record.held_out[:, None])
    noise_allowance_mw = -ndtri(risk) * record.noise_mw

    losses = []
    for shape in shapes:
        limit_mw = record.edges_mw(shape, every=CHOICE_STEP)
        drop_mw = np.maximum(usual_mw - limit_mw, 0)
        lowest_reading_mw = limit_mw + drop_mw - np.hypot(drop_mw, noise_allowance_mw)
        spare_mw = record.value_mw[:, None] - lowest_reading_mw
        by_block = weights @ (risk * spare_mw + np.maximum(-spare_mw, 0))
        best_edge = (by_block.sum(axis=0) - by_block).argmin(axis=1)
        losses.append(by_block[np.arange(BLOCKS), best_edge])
    return np.array(losses)
