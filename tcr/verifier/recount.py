"""Counts again the error samples in which an hour breaks a limit.

A row with more room than its largest error is not sampled. That error is a strict bound, so no failure is missed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.belief import CURATIVE_OUTAGES_A_LIMIT, OUTAGES_A_LIMIT
from tcr.verifier.axes import AFTER_MOVES, INTACT, SIDES
from tcr.verifier.errors import SOURCES, require_every_source
from tcr.verifier.errors.source import CountedRows, ExposedRows, HourSamples
from tcr.verifier.grouping import groups
from tcr.verifier.security import VariantFlows
from tcr.verifier.situation import Situation
from tcr.verifier.task import Task
from tcr.verifier.tolerances import SAMPLE_SHARE, TOLERANCE

# How many of each limit's rows the risk counts, by stage.
N_COUNTED = (1, OUTAGES_A_LIMIT, CURATIVE_OUTAGES_A_LIMIT)
# A few more are kept, since the last place may be tied.
N_KEPT = (1, OUTAGES_A_LIMIT + 4, CURATIVE_OUTAGES_A_LIMIT + 4)
# Entries of the sensitivities or errors that are formed at once, 16 MB of float32.
BLOCK_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class _Failures:
    """Rows that may fail, with the samples in which each `surely` does, and `possibly` does within rounding."""

    rows: CountedRows
    surely: Annotated[Bools, "n_row n_sample"]
    possibly: Annotated[Bools, "n_row n_sample"]


class Recount:
    """For each hour, the number of samples that surely fail and of those that may, as `fewest` and `most`.

    The two differ by samples within rounding of a limit, and by contingencies that are tied for a limit's last place.
    """

    def __init__(self, task: Task) -> None:
        assert task.belief.samples is not None
        require_every_source(task.belief.samples)
        self._task, self.n_sample = task, task.belief.samples.count
        self.fewest: Annotated[Ints, "n_hour"] = np.zeros(task.n_hour, int)
        self.most: Annotated[Ints, "n_hour"] = np.zeros(task.n_hour, int)

    def add(self, solved: list[VariantFlows], known: HourSamples) -> None:
        hours = known.bounds.hours
        surely = np.zeros((hours.stop - hours.start, self.n_sample), bool)
        possibly = surely.copy()
        for flows in solved:
            own_surely, own_possibly = self._failed_samples(flows, known)
            surely[flows.hours - hours.start] |= own_surely
            possibly[flows.hours - hours.start] |= own_possibly
        self.fewest[hours] = surely.sum(axis=1)
        self.most[hours] = possibly.sum(axis=1)

    def _failed_samples(self, flows: VariantFlows, known: HourSamples) -> tuple[Bools, Bools]:
        """One network's hours by samples: those that surely fail, and those that possibly do."""
        surely = np.zeros((len(flows.hours), self.n_sample), bool)
        possibly = surely.copy()
        rows_after, overfull_ties = _counted_rows(flows, known)
        ties = _Ties()
        for contingency, by_stage in rows_after.items():
            situation = flows.situation(contingency)
            for stage, rows in by_stage:
                ties.expect(rows)
                for failures in self._failures(rows, known, flows, situation, stage):
                    hour, tie = failures.rows.hour, failures.rows.tie
                    _mark(possibly, hour, failures.possibly)
                    _mark(surely, hour[tie < 0], failures.surely[tie < 0])
                    # A row that was not kept may have counted, and failed in any sample.
                    possibly[hour[np.isin(tie, overfull_ties)]] = True
                    ties.add(failures)
        for tied_hour, failed in ties.sure_failures():
            surely[tied_hour] |= failed
        return surely, possibly

    def _failures(
        self, rows: CountedRows, known: HourSamples, flows: VariantFlows, situation: Situation, stage: int
    ) -> Iterator[_Failures]:
        state = flows.state
        if not situation.is_intact:
            curative_mw = flows.curative_mw(situation.contingency) if stage == AFTER_MOVES else None
            state = situation.grid.solve_after(flows.operation, flows.state, curative_mw)
        limits_a_block = max(BLOCK_ENTRIES // (4 * situation.task.limits.count), 1)
        _, limit_of_row = np.unique(rows.limit, return_inverse=True)
        for _, own in groups(limit_of_row // limits_a_block):
            block = rows[own]
            yield from self._sampled(block, ExposedRows(block, known, flows, situation, stage, state))

    def _sampled(self, rows: CountedRows, exposed: ExposedRows) -> Iterator[_Failures]:
        task = self._task
        widening = task.belief.widening
        terms = [term for source in SOURCES for term in source.terms(exposed)]
        largest = widening * sum((term.largest for term in terms), np.zeros(len(rows)))
        rounding = task.noise + SAMPLE_SHARE * largest
        room = rows.room + TOLERANCE
        at_risk = np.flatnonzero(largest + rounding > room)
        at_risk = at_risk[np.argsort(rows.hour[at_risk], kind="stable")]

        rows_a_block = max(BLOCK_ENTRIES // max(self.n_sample, task.n_line), 1)
        for first in range(0, len(at_risk), rows_a_block):
            chosen = at_risk[first : first + rows_a_block]
            errors = np.zeros((len(chosen), self.n_sample), np.float32)
            for term in terms:
                errors += term.samples(chosen)
            excess = widening * errors - room[chosen, None]
            may_fail = excess.max(axis=1) > -rounding[chosen]
            chosen, excess = chosen[may_fail], excess[may_fail]
            doubt = rounding[chosen, None]
            yield _Failures(rows[chosen], surely=excess > doubt, possibly=excess > -doubt)


class _Ties:
    """Of rows that are tied, any may be the one that counted. So a sample surely fails only if it fails them all."""

    def __init__(self) -> None:
        self._n_unseen: dict[int, int] = defaultdict(int)
        self._failed: dict[int, tuple[int, Bools]] = {}

    def expect(self, rows: CountedRows) -> None:
        for tie in rows.tie[rows.tie >= 0].tolist():
            self._n_unseen[tie] += 1

    def add(self, failures: _Failures) -> None:
        rows = failures.rows
        for row in np.flatnonzero(rows.tie >= 0).tolist():
            tie, failed = int(rows.tie[row]), failures.surely[row]
            if tie in self._failed:
                failed = failed & self._failed[tie][1]
            self._failed[tie] = rows.hour[row], failed
            self._n_unseen[tie] -= 1

    def sure_failures(self) -> list[tuple[int, Annotated[Bools, "n_sample"]]]:
        return [found for tie, found in self._failed.items() if self._n_unseen[tie] == 0]


def _counted_rows(flows: VariantFlows, known: HourSamples) -> tuple[dict[int, list[tuple[int, CountedRows]]], Ints]:
    """The rows that count, by contingency and stage, and the ties that have more rows than were kept."""
    task, bounds = flows.task, known.bounds
    hours = flows.hours - bounds.hours.start
    same_level = TOLERANCE + task.noise
    rows_after: dict[int, list[tuple[int, CountedRows]]] = defaultdict(list)
    overfull_ties = []
    for stage, worst in enumerate(flows.worst):
        bound: Annotated[Floats, "n_side n_hour n_limit"] = bounds.bound[stage][:, hours]
        last_counted = np.sort(worst.level, axis=3)[..., -N_COUNTED[stage]]
        counts = worst.level >= last_counted[..., None] - same_level
        counts &= worst.level > -np.inf
        counts &= np.isfinite(bound)[..., None]
        if stage == INTACT and task.case.limit != "mw":
            counts &= _is_along_flow(flows)[..., None]
        has_tie = counts.sum(axis=3) > N_COUNTED[stage]
        tie_number = stage * bound.size + np.arange(bound.size).reshape(bound.shape)
        overfull_ties.append(tie_number[has_tie & counts.all(axis=3)])

        kept = np.nonzero(counts)
        side, hour, limit = cell = kept[:3]
        level = worst.level[kept]
        is_tied = has_tie[cell] & (level <= last_counted[cell] + same_level)
        tie = np.where(is_tied, tie_number[cell], -1)
        rows = CountedRows(hour, limit, SIDES[side], bound[cell] - level, tie)
        for contingency, own in groups(worst.contingency[kept]):
            rows_after[contingency].append((stage, rows[own]))
    return rows_after, np.concatenate(overfull_ties)


def _is_along_flow(flows: VariantFlows) -> Annotated[Bools, "n_side n_hour n_limit"]:
    """A current has one size, and counts only on the side to which its MW flow."""
    flows_back = flows.intact.values(flows.state) < 0
    return np.array([~flows_back, flows_back]) | ~flows.task.limits.is_loading


def _mark(
    failed: Annotated[Bools, "n_hour n_sample"],
    hour: Annotated[Ints, "n_row"],
    by_row: Annotated[Bools, "n_row n_sample"],
) -> None:
    for each, own in groups(hour):
        failed[each] |= by_row[own].any(axis=0)
