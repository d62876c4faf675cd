"""How a grid's quantities, limits and rows are numbered."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.conditions import Conditions, Stage
from tcr.limits.kinds import LimitKind
from tcr.repair.problem import ByLimit

# `values[:, None] * SIDES` turns hours by values into hours by sides (upper, lower) by values.
SIDES = np.array([[1.0], [-1.0]])
# In place of a contingency's position.
INTACT = -1

# The moves that follow each outage, by the contingency's position.
CurativeMoves: TypeAlias = dict[int, Annotated[Floats, "n_hour n_curative"]]


@dataclass(frozen=True, eq=False)
class RowIndex:
    """What some keys stand for, with an entry for each key.

    Attributes:
        side: +1 for an upper limit, and -1 for a lower one.
        quantity: what the row limits, or -1 if that is a curative unit's output.
        unit: that unit's place among the curative ones, or -1.
        rated_line: the line whose rating is the limit, or -1.
        after_moves: whether it holds after the curative moves.
        contingency: its position, or `INTACT`.
        part: the number of the topology within its span.
    """

    side: Floats
    quantity: Ints
    unit: Ints
    rated_line: Ints
    after_moves: Bools
    contingency: Ints
    part: Ints

    def __getitem__(self, which: np.ndarray | slice) -> RowIndex:
        return RowIndex(*(values[which] for values in vars(self).values()))


class Layout:
    """The quantities are those of one kind of limit after another.

    One side's limits are every quantity in each of the `stages`, and then each curative unit's bound. All upper limits
    come first, and then all lower ones, which bound minus the quantity. A limit has a row for each contingency and
    each topology, and a row's key modulo `n_limit` is its limit:

        key = limit + n_limit · (contingency + 1) + keys_a_part · part

    Attributes:
        kinds: each kind with its slice of the quantities.
        stages: each stage with its slice of one side's limits.
        at_once: the stage that holds right after an outage.
        unit_bounds: the curative units' slice of one side's limits.
        rated_line: for each quantity, the line whose rating bounds it, or -1.
        only_after: for each quantity, the one contingency after which it is limited, or -1.
    """

    def __init__(self, kinds: Sequence[LimitKind], contingencies: pd.Index, n_curative: int) -> None:
        edges = np.cumsum([0, *(len(kind.ids) for kind in kinds)]).tolist()
        self.kinds = [(kind, slice(edges[place], edges[place + 1])) for place, kind in enumerate(kinds)]
        self.n_quantity = n_quantity = edges[-1]
        self._n_contingency = len(contingencies)
        self._read_kinds(contingencies)

        self.at_once: Stage = "short_term" if n_curative else "emergency"
        stages: list[Stage] = ["normal"]
        if len(contingencies):
            stages += ["short_term", "emergency"] if n_curative else ["emergency"]
        self.stages = {stage: slice(n * n_quantity, (n + 1) * n_quantity) for n, stage in enumerate(stages)}
        n_on_quantities = len(stages) * n_quantity
        self.n_one_side = n_on_quantities + n_curative
        self.unit_bounds = slice(n_on_quantities, self.n_one_side)
        self.n_limit = 2 * self.n_one_side
        self.keys_a_part = self.n_limit * (len(contingencies) + 1)

        quantity = np.r_[np.tile(np.arange(n_quantity), len(stages)), np.full(n_curative, -1)]
        unit = np.r_[np.full(n_on_quantities, -1), np.arange(n_curative)]
        rated_line = np.r_[self.rated_line, -1][quantity]
        after_moves = unit >= 0
        if n_curative:
            after_moves[self.stages["emergency"]] = True
        one_side = quantity, unit, rated_line, after_moves
        self._by_limit = np.repeat([1.0, -1.0], self.n_one_side), *(np.tile(values, 2) for values in one_side)

    def keys(self, is_lower: Ints, stage: Stage, quantity: Ints, contingency: Ints | int = INTACT) -> Ints:
        """The keys of these rows in the first topology."""
        return self._keys(is_lower, self.stages[stage].start + quantity, contingency)

    def unit_keys(self, is_lower: Ints, unit: Ints, contingency: int) -> Ints:
        return self._keys(is_lower, self.unit_bounds.start + unit, contingency)

    def index(self, keys: Ints) -> RowIndex:
        part, key = np.divmod(keys, self.keys_a_part)
        situation, limit = np.divmod(key, self.n_limit)
        side, quantity, unit, rated_line, after_moves = (values[limit] for values in self._by_limit)
        return RowIndex(side, quantity, unit, rated_line, after_moves, situation - 1, part)

    def by_side(self, values: ByLimit) -> Annotated[Floats, "n_hour 2 n_one_side"]:
        """A view with the upper limits first."""
        return values.reshape(len(values), 2, self.n_one_side)

    def in_stage(self, values: ByLimit, stage: Stage) -> Annotated[Floats, "n_hour 2 n_quantity"]:
        """A view of one stage's limits."""
        return self.by_side(values)[:, :, self.stages[stage]]

    def bounds(self, conditions: Conditions) -> ByLimit:
        """Every quantity's limits. Those of the curative units are left at zero."""
        limits = np.zeros((len(conditions.times), self.n_limit))
        for stage in self.stages:
            upper_side, lower_side = self.in_stage(limits, stage).swapaxes(0, 1)
            for kind, own in self.kinds:
                lower, upper = kind.bounds(conditions, stage)
                upper_side[:, own] = upper
                lower_side[:, own] = -lower
        if np.isnan(limits).any():
            raise ValueError("a bound is NaN; one that does not exist must be infinite")
        return limits

    def on_both_sides(self, n_hour: int, values: Callable[[LimitKind, Stage], Floats | float]) -> ByLimit:
        """What `values` gives for each kind in each stage."""
        found = np.zeros((n_hour, self.n_limit))
        for stage in self.stages:
            sides = self.in_stage(found, stage).swapaxes(0, 1)
            for kind, own in self.kinds:
                sides[:, :, own] = values(kind, stage)
        return found

    def is_enforced(self, quantity: Ints, contingency: Ints | int) -> Bools:
        """Whether each quantity's limit holds after the contingency paired with it, or in the `INTACT` grid."""
        only_after = self.only_after[quantity]
        is_enforced = ~self._is_exempt[quantity] & ((only_after < 0) | (only_after == contingency))
        if len(self._exempt_pairs):
            is_enforced &= ~np.isin(self._pair(quantity, contingency), self._exempt_pairs)
        return is_enforced

    @property
    def has_exempt_row(self) -> Annotated[Bools, "n_quantity"]:
        """The quantities that are exempt always, or after some contingency."""
        has_one = self._is_exempt.copy()
        has_one[np.array(self._exempt_pairs, int) // (self._n_contingency + 1)] = True
        return has_one

    def _keys(self, is_lower: Ints, place: Ints, contingency: Ints | int) -> Ints:
        return is_lower * self.n_one_side + place + (contingency + 1) * self.n_limit

    def _pair(self, quantity: Ints | int, contingency: Ints | int) -> Ints | int:
        return quantity * (self._n_contingency + 1) + contingency + 1

    def _read_kinds(self, contingencies: pd.Index) -> None:
        self.rated_line: Annotated[Ints, "n_quantity"] = np.full(self.n_quantity, -1)
        self.only_after: Annotated[Ints, "n_quantity"] = np.full(self.n_quantity, -1)
        self._is_exempt: Annotated[Bools, "n_quantity"] = np.zeros(self.n_quantity, bool)
        self._exempt_pairs: list[int] = []
        for kind, own in self.kinds:
            if kind.rated_lines is not None:
                self.rated_line[own] = kind.rated_lines
            if kind.only_after is not None:
                self.only_after[own] = [-1 if name is None else contingencies.get_loc(name) for name in kind.only_after]
            for place, name in kind.exempt:
                if name is None:
                    self._is_exempt[own.start + place] = True
                else:
                    self._exempt_pairs.append(int(self._pair(own.start + place, contingencies.get_loc(name))))
