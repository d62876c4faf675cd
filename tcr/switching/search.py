"""The search for a day's plan.

Every set has a score in every hour, which is at first a lower bound. The cheapest path through that table is found,
and a set on it is solved in one of its hours. Its shadow prices raise the bounds of all other sets in that hour, and
its own in the other hours. Once the path holds only solved scores, no plan of these sets is cheaper.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, combinations
from math import comb
from typing import Annotated, TypeAlias

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.progress import report
from tcr.switching.path import Operations
from tcr.switching.screen import Screen, ShadowPrices

# The sorted numbers of the switches that are switched.
SwitchSet: TypeAlias = tuple[int, ...]

# The table holds all sets up to the size that this many allow. Of larger ones, it holds the neighbours of the best.
MOST_SETS = 2000
# How many of the best sets are grown by one switch in each stage.
BEAM = 3
# The sets that are solved, times the grid's lines, stay below this. On 118 buses that is every set of 3 among 12.
MOST_WORK = 60_000
FEWEST_SOLVED = 16
# A set must beat a plan by this share of its cost, so that rounding never causes an operation.
LEAST_GAIN = 1e-7


@dataclass(frozen=True, eq=False)
class Proposal:
    """Each hour's set and score. No plan's total is below `lower_bound`, which is NaN unless all sets were weighed."""

    sets: list[SwitchSet]
    score: Annotated[Floats, "n_hour"]
    lower_bound: float


class Search:
    """The table of one span's scores. `judged` are scores, by hour and set, that overrule the screen's.

    Attributes:
        sets: its columns. The first is the empty set.
        score: exact where `is_solved`, and else a lower bound. It is infinite where a set is not allowed.
    """

    def __init__(self, screen: Screen, operations: Operations, judged: Mapping[tuple[int, SwitchSet], float]) -> None:
        self._screen, self._operations, self._judged = screen, operations, judged
        self._n_hour, self._n_switch = screen.switches.is_free.shape
        self._hours = np.arange(self._n_hour)
        self.sets: list[SwitchSet] = []
        self._members: Annotated[Ints, "n_set n_member"] = np.zeros((0, len(screen.members(()))), int)
        self._marks: Annotated[Floats, "n_set n_switch"] = np.zeros((0, self._n_switch))
        self.score: Annotated[Floats, "n_hour n_set"] = np.zeros((self._n_hour, 0))
        self.is_solved: Annotated[Bools, "n_hour n_set"] = np.zeros((self._n_hour, 0), bool)
        self._is_tried: Annotated[Bools, "n_set"] = np.zeros(0, bool)
        self._prices: list[dict[int, ShadowPrices]] = [{} for _ in self._hours]
        self._most_solved = max(MOST_WORK // len(screen.limits.grid.network.lines), FEWEST_SOLVED)
        self.add([()])
        for hour in self._hours.tolist():
            self.solve(hour, 0)

    def run(self, most_new: int) -> Proposal:
        """The cheapest plan that is found with at most `most_new` sets that have not been judged."""
        free, most = np.flatnonzero(self._screen.switches.is_free.any(axis=0)).tolist(), self._screen.most
        judged_sets = dict.fromkeys(switched for _, switched in self._judged)
        lower_bound = np.nan
        counts = accumulate(comb(len(free), size) for size in range(most + 1))
        n_size = sum(count <= MOST_SETS for count in counts)
        self.add(each for size in range(n_size) for each in combinations(free, size))
        if n_size > most:
            path = self._settle(self._most_solved)
            lower_bound = self._operations.cheapest_path(self.score, self._marks)[1]
        else:
            self.add([tuple(np.flatnonzero(self._operations.before)[:most].tolist()), *judged_sets])
            path = self._grow(free, most, n_size - 1)

        is_judged = np.array([each in judged_sets or not each for each in self.sets])
        while True:
            n_hour = np.bincount(path, minlength=len(self.sets)) * ~is_judged
            new = np.flatnonzero(n_hour)
            if len(new) <= most_new:
                break
            is_allowed = is_judged | (n_hour > 0)
            is_allowed[new[n_hour[new].argmin()]] = False
            path = self._settle(0, is_allowed)
        return Proposal([self.sets[column] for column in path], self.score[self._hours, path], lower_bound)

    def add(self, sets: Iterable[SwitchSet], priced_by: Iterable[int] = ()) -> None:
        """Enter these sets, with the bounds that the prices of the empty set and of those columns give."""
        known, screen = set(self.sets), self._screen
        new = [each for each in dict.fromkeys(sets) if each not in known]
        if not new:
            return
        members = np.array([screen.members(each) for each in new])
        marks = np.zeros((len(new), self._n_switch + 1))
        np.put_along_axis(marks, members, 1.0, axis=1)
        marks = marks[:, :-1]
        score = np.where(~screen.switches.is_free @ marks.T > 0, np.inf, screen.floor[:, None])
        is_solved = np.zeros(score.shape, bool)
        column_of = {each: column for column, each in enumerate(new)}
        for (hour, switched), judged in self._judged.items():
            if switched in column_of:
                score[hour, column_of[switched]], is_solved[hour, column_of[switched]] = judged, True

        columns = len(self.sets) + np.arange(len(new))
        self.sets += new
        self._members, self._marks = np.vstack([self._members, members]), np.vstack([self._marks, marks])
        self.score, self.is_solved = np.hstack([self.score, score]), np.hstack([self.is_solved, is_solved])
        self._is_tried = np.append(self._is_tried, is_solved.any(axis=0))
        sources = {0, *priced_by}
        for hour, prices in enumerate(self._prices):
            for source in sorted(sources & prices.keys()):
                self._raise_in_hour(hour, prices[source], columns)

    def solve(self, hour: int, column: int, enough: float = np.inf) -> None:
        """Solve one set in one hour, and raise the bounds that its prices bear on. It may stop above `enough`."""
        screen, members = self._screen, self._members[column]
        if screen.nearly_splits(hour, members) and self.rule_out(hour, column):
            return
        score, prices = screen.solve(hour, members, enough)
        if not self.is_solved[hour, column]:
            self.score[hour, column], self.is_solved[hour, column] = score, score <= enough
        self._is_tried[column] = True
        if prices is None:
            return
        self._prices[hour][column] = prices
        self._raise_in_hour(hour, prices, np.arange(len(self.sets)))
        is_open = (screen.topology_of == screen.topology_of[hour]) & ~self.is_solved[:, column]
        is_open &= self.score[:, column] <= self._ceilings(np.array([column]))[:, 0]
        if is_open.any():
            bounds = screen.lower_bounds(prices, self._hours[is_open], self._members[[column]])
            self.score[is_open, column] = np.maximum(self.score[is_open, column], bounds)

    def rule_out(self, hour: int, column: int) -> bool:
        """If this set cuts something off in this hour, forbid it, and any that only opens more. Returns whether so."""
        is_cut_off = self._screen.cuts_off(hour, self.sets[column])
        if is_cut_off.any():
            marks, own = self._marks, self._marks[column]
            is_superset = marks @ own == own.sum()
            closes_more = ~self._screen.switches.scheduled @ (marks * (1 - own)).T > 0
            self.score[is_cut_off[:, None] & is_superset & ~closes_more] = np.inf
        return bool(is_cut_off.any())

    def _grow(self, free: list[int], most: int, size: int) -> Annotated[Ints, "n_hour"]:
        """From all sets of up to `size`, add one switch after another to the best. The last stage exchanges them."""
        n_stage = min(most, len(free)) - size + 2
        most_new = max(self._most_solved // n_stage, BEAM)
        path = self._settle(most_new)
        for _ in range(n_stage - 1):
            seeds = self._best_sets(path)
            self.add((each for seed in seeds for each in _neighbours(self.sets[seed], free, most)), seeds)
            path = self._settle(most_new)
        return path

    def _settle(self, most_new: int, is_allowed: Bools | bool = True) -> Annotated[Ints, "n_hour"]:
        """Solve along the cheapest path until all of it is solved, taking up at most so many sets that are new."""
        most_tried = self._is_tried.sum() + most_new
        while True:
            is_tried = self._is_tried
            report(f"switching, {is_tried.sum()} of {len(self.sets)} sets tried")
            columns = np.flatnonzero((is_tried | (is_tried.sum() < most_tried)) & is_allowed)
            path = self._cheapest(columns)
            is_open = ~self.is_solved[self._hours, path]
            if not is_open.any() and not any(map(self.rule_out, range(self._n_hour), path)):
                return path
            for column in np.unique(path[is_open]).tolist():
                # A set that keeps coming back is solved in ever more of its hours at once.
                hours = np.flatnonzero(is_open & (path == column))
                count = min(max(int(self.is_solved[:, column].sum()) // 2, 1), len(hours))
                for hour in hours[(2 * np.arange(count) + 1) * len(hours) // (2 * count)].tolist():
                    # A set that the plan cannot do without is solved to the end.
                    ceiling = self._ceilings(np.array([column]), np.array([hour])).item()
                    self.solve(hour, column, ceiling if self.score[hour, column] <= ceiling else np.inf)

    def _cheapest(self, columns: Ints) -> Annotated[Ints, "n_hour"]:
        score = self.score[:, columns]
        handicap = LEAST_GAIN * np.outer(abs(self.score[:, 0]) + 1.0, self._marks[columns].sum(axis=1))
        is_useful = (score < self._ceilings(columns)).any(axis=0) | self._is_tried[columns]
        columns = columns[is_useful]
        return columns[self._operations.cheapest_path((score + handicap)[:, is_useful], self._marks[columns])[0]]

    def _ceilings(self, columns: Ints, hours: Ints | slice = slice(None)) -> Annotated[Floats, "n_hour n_given"]:
        """The score above which a plan would rather change to the hour's best solved set, and back."""
        solved = np.where(self.is_solved[hours], self.score[hours], np.inf)
        detour = 2 * self._operations.distances(self._marks[solved.argmin(axis=1)], self._marks[columns])
        return solved.min(axis=1)[:, None] + detour

    def _raise_in_hour(self, hour: int, prices: ShadowPrices, columns: Ints) -> None:
        hours = np.array([hour])
        is_open = ~self.is_solved[hour, columns] & (self.score[hour, columns] < self._ceilings(columns, hours)[0])
        if is_open.any():
            columns = columns[is_open]
            bounds = self._screen.lower_bounds(prices, hours, self._members[columns])
            self.score[hour, columns] = np.maximum(self.score[hour, columns], bounds)

    def _best_sets(self, path: Ints) -> list[int]:
        """The sets that the plan keeps longest, and those that save most where they are solved."""
        saving = np.where(self.is_solved, np.maximum(self.score[:, :1] - self.score, 0.0), 0.0).sum(axis=0)
        by_saving = np.argsort(-saving, kind="stable")[: np.count_nonzero(saving)]
        n_hour = np.bincount(path)
        by_hours = np.argsort(-n_hour, kind="stable")[: np.count_nonzero(n_hour)]
        return list(dict.fromkeys([*by_hours[:BEAM].tolist(), *by_saving[:BEAM].tolist()]))


def most_topologies(n_line: int) -> int:
    """How many sets a span may repair in full. On a large grid each takes about as long as the repair without any."""
    return max(MOST_WORK // n_line // 3, 4)


def _neighbours(switched: SwitchSet, free: list[int], most: int) -> Iterator[SwitchSet]:
    """The sets with one switch fewer, and those with one more or, if the set is full, with one exchanged."""
    smaller = list(combinations(switched, len(switched) - 1)) if switched else []
    yield from smaller
    for kept in smaller if len(switched) == most else [switched]:
        yield from (tuple(sorted((*kept, switch))) for switch in free if switch not in kept)
