"""True ratings that fall short of the calibrated ones. After an outage a shortfall grows with the limit."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief


class RatingErrors:
    def __init__(self, belief: Belief) -> None:
        """The samples come with each span's ratings."""

    @staticmethod
    def applies(belief: Belief) -> bool:
        return True

    def bound(self, point: OperatingPoint) -> Floats:
        layout, conditions = point.span.grid.layout, point.span.conditions
        largest_mw = conditions.ratings.largest_shortfall_mw
        if largest_mw is None or not largest_mw.any():
            return np.zeros((1, layout.n_one_side))
        bound = np.zeros((len(point.hours), layout.n_one_side))
        for stage, own in layout.stages.items():
            by_line = largest_mw[point.hours] * conditions.line_ratio(stage)[point.hours]
            bound[:, own] = np.where(layout.rated_line >= 0, by_line[:, layout.rated_line], 0.0)
        return bound

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        layout, conditions = point.span.grid.layout, point.span.conditions
        ratings, index = conditions.ratings, rows.index
        if ratings.shortfalls is None or ratings.largest_shortfall_mw is None:
            return
        is_uncertain = ratings.largest_shortfall_mw[point.hours[place], index.rated_line] != 0
        own = np.flatnonzero((index.rated_line >= 0) & is_uncertain)
        if not len(own):
            return
        hour, line = point.hours[place[own]], index.rated_line[own]

        # A line's rows for several outages share one set of samples, so each hour and line is asked for once.
        n_line = point.model.n_line
        pairs, pair_of_row = np.unique(hour * n_line + line, return_inverse=True)
        shortfall_mw = ratings.shortfalls(*np.divmod(pairs, n_line))[pair_of_row]
        is_at_once = (index.contingency[own] >= 0) & ~index.after_moves[own]
        for stage, is_in_stage in ((layout.at_once, is_at_once), ("emergency", index.after_moves[own])):
            if is_in_stage.any():
                ratio = conditions.line_ratio(stage)[hour[is_in_stage], line[is_in_stage]]
                shortfall_mw[is_in_stage] *= ratio[:, None]
        errors[own] += shortfall_mw
