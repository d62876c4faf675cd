"""How a margin is set.

Each error sample is one possible world, and a world fails if any limit breaks in it. For each hour:

1. Count the worlds that fail at the present moves. If that is few enough for the risk asked, the hour is done.
2. Otherwise give each row that some sample breaks a margin: the k-th worst of its own errors. k is the same for all
   rows of the hour, and as large as leaves few enough worlds failing.
   A limit with several rows, such as one for each outage, keeps the largest of their margins.
3. Repair again under those margins. New moves bring new errors and other limits near, so go back to 1.

With one row, 1,000 samples and a risk of 0.02, the margin is that row's 12th worst error. With three rows that fail in
different worlds, each gets its 4th worst. A limit that no sample reaches gets no margin.

Margins only rise, and a dear row gets the same k as a cheap one. Few rows bind in an hour, so little is lost: letting
margins fall again and sharing k by price saved at most 0.3% of the oracle's cost on five simulated studies, for twice
the rounds. Prices are also not unique where lines run in parallel, so margins would depend on the solver's path.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Protocol

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.repair.problem import TOLERANCE, Moves, RowValues
from tcr.repair.redispatch import Redispatch

# One round of margins is usual. An hour that is not safe after this many states the risk that it reached.
ROUNDS = 8
# Each new solution brings other limits near. From the third round on, each allows this share of the failures
# that the round before did, to end the chase.
LOWER_TARGET = 0.8
# An hour that could not keep a margin is solved again only for one this much larger: slightly more changes nothing.
WORTH_ASKING = 1.5
# With many limits binding, even each one's worst sample is not safe enough. A normal tail stretched by this much
# beyond the worst of a thousand samples is some twenty times rarer.
STRETCH = 1.25
# The normal law's one-sided 95% point.
CONFIDENCE_SIGMAS = 1.645


@dataclass(frozen=True, eq=False)
class RowsAtRisk:
    """The rows that break in some sample. A row breaks where its error exceeds its headroom: limit less value."""

    rows: RowValues
    headroom: Annotated[Floats, "n_row"]
    errors: Annotated[Floats, "n_row n_sample"]

    def __getitem__(self, which: np.ndarray) -> RowsAtRisk:
        return RowsAtRisk(self.rows[which], self.headroom[which], self.errors[which])

    def failures(self, n_hour: int) -> Annotated[Ints, "n_hour"]:
        """For each hour of the span, the number of samples in which some limit breaks."""
        hour = self.rows.hour
        counts = np.zeros(n_hour, int)
        if not len(hour):
            return counts
        is_broken = self.errors > (self.headroom + TOLERANCE).astype(np.float32)[:, None]
        if hour[0] == hour[-1]:
            counts[hour[0]] = np.count_nonzero(is_broken.any(axis=0))
            return counts
        # One bit a sample, so that the rows of each hour are joined eight samples at a time.
        first_rows = np.searchsorted(hour, np.flatnonzero(np.bincount(hour)))
        in_any_row = np.bitwise_or.reduceat(np.packbits(is_broken, axis=1), first_rows)
        counts[hour[first_rows]] = np.bitwise_count(in_any_row).sum(axis=1)
        return counts


class Errors(Protocol):
    """`n_sample` joint samples of how far each row truly lies from its value."""

    n_sample: int

    def at_risk(self, hours: Ints, moves: Moves) -> RowsAtRisk:
        """The rows of `hours` that break their limit in at least one sample. `moves` has a row for each."""


def allowed_failures(risk: float, count: int) -> int:
    """The most of `count` samples that may fail and still show, with 95% confidence, a risk of at most `risk`.

    allowed = n r - 1.645 √(n r (1 - r))
    """
    expected = risk * count
    return max(int(expected - CONFIDENCE_SIGMAS * np.sqrt(expected * (1 - risk))), 0)


def stated_risk(failures: Ints, count: int) -> Floats:
    """The chance that one more sample, the truth, fails too: (failures + 1) / (count + 1)."""
    return (failures + 1) / (count + 1)


@dataclass(frozen=True, eq=False)
class Tally:
    """For each hour, the samples that `failed` at its moves, and the number `planned` to fail among fresh ones.

    Margins are fitted to these same samples, which flatters them, so the risk counts the larger of the two.
    """

    failed: Annotated[Ints, "n_hour"]
    planned: Annotated[Ints, "n_hour"]


def meet_risk(
    redispatch: Redispatch, errors: Errors, risk: float, feasible: Bools, before: Tally | None = None
) -> Tally:
    """Raise margins until each hour survives enough samples, or can go no further.

    Args:
        redispatch: The settled repair. Its margins and moves are changed.
        errors: The samples of each row's error.
        risk: The chance of a broken limit that an hour may have.
        feasible: The hours to work on.
        before: The tally of the margins that `redispatch` already has, if they were fitted to some of these samples.
    """
    allowed = allowed_failures(risk, errors.n_sample)
    n_hour = len(feasible)
    failed = np.zeros(n_hour, int)
    planned = np.zeros(n_hour, int) if before is None else before.planned.copy()
    hours: Ints = feasible.nonzero()[0]
    for round_number in range(ROUNDS + 1):
        if not len(hours):
            break
        at_risk = errors.at_risk(hours, redispatch.moves[hours])
        failed[hours] = at_risk.failures(n_hour)[hours]
        unsafe = failed[at_risk.rows.hour] > allowed
        if round_number == ROUNDS or not unsafe.any():
            break

        if not unsafe.all():
            at_risk = at_risk[unsafe]
        target = int(allowed * LOWER_TARGET ** max(round_number - 1, 0))
        margins, expected = common_quantile(at_risk, target, n_hour)
        raised = _raise_margins(redispatch, at_risk, margins)
        planned[raised] = expected[raised]
        # A coupling may draw in other hours, whose samples must then be counted again too.
        hours = redispatch.settle(raised) if len(raised) else raised
        hours = hours[feasible[hours]]
    return Tally(failed, planned)


def common_quantile(at_risk: RowsAtRisk, target: int, n_hour: int) -> tuple[Floats, Ints]:
    """Each row's k-th worst error, with the largest k for its hour that leaves at most `target` samples failing.

    Also returns, for each hour of the span, the failures to expect from fresh samples. A margin at a row's k-th
    worst error is beaten by k - 1 of these samples but by k of any others, so each row's k worst count as failing.
    """
    errors, hour = at_risk.errors, at_risk.rows.hour
    first_kept = max(errors.shape[1] - target - 1, 0)
    worst = np.partition(errors, first_kept, axis=1)[:, first_kept:]
    worst_first = np.sort(worst, axis=1)[:, ::-1]
    failures = _failures_by_k(at_risk, worst_first, n_hour)
    k = (failures <= target).sum(axis=1) - 1
    k_of_row = k[hour]
    margins = worst_first[np.arange(len(hour)), np.maximum(k_of_row - 1, 0)].astype(float)

    # Where the rows' very worst samples are already too many, the margins must lie beyond them all.
    beyond = (k_of_row == 0).nonzero()[0]
    if len(beyond):
        margins[beyond] += (STRETCH - 1) * (margins[beyond] - errors[beyond].mean(axis=1))
    expected = np.where(k == 0, target, failures[np.arange(n_hour), k])
    return np.maximum(margins, 0.0), expected


def _failures_by_k(at_risk: RowsAtRisk, worst_first: Floats, n_hour: int) -> Ints:
    """Hours by k, from 0: the samples that fail if each row gives up its k worst.

    `worst_first` is rows by their worst errors in order, as many as there are values of k.
    """
    errors, hour = at_risk.errors, at_risk.rows.hour
    n_sample = errors.shape[1]
    n_k = worst_first.shape[1]

    # An error within the row's headroom breaks nothing, whatever its rank.
    harmless = np.maximum(worst_first[:, -1], at_risk.headroom.astype(np.float32))
    harmful = (errors > harmless[:, None]).ravel().nonzero()[0]
    row, sample = np.divmod(harmful, n_sample)
    rank_in_row = (worst_first[row] >= errors[row, sample, None]).sum(axis=1, dtype=np.int32)

    # A sample fails from the first k at which any row gives it up.
    fails_from = np.full((n_hour, n_sample), n_k, np.int32)
    np.minimum.at(fails_from, (hour[row], sample), rank_in_row)
    failing = (fails_from < n_k).ravel().nonzero()[0]
    failing_hour = failing // n_sample
    first_k = fails_from.take(failing)
    newly_failing = np.bincount(failing_hour * n_k + first_k, minlength=n_hour * n_k)
    return newly_failing.reshape(n_hour, n_k).cumsum(axis=1)


def _raise_margins(redispatch: Redispatch, at_risk: RowsAtRisk, margins: Floats) -> Ints:
    """Give each limit the largest margin of its rows, in the hours whose moves that would change. Returns those."""
    n_hour, n_limit = redispatch.margin.shape
    hour = at_risk.rows.hour
    limit = at_risk.rows.key % n_limit
    to_beat = redispatch.margin[hour, limit] * np.where(redispatch.solver.relaxed()[hour], WORTH_ASKING, 1.0)
    would_bind = margins > np.maximum(at_risk.headroom, to_beat)
    hour_changes = np.bincount(hour[would_bind], minlength=n_hour) > 0
    taken = hour_changes[hour]
    np.maximum.at(redispatch.margin, (hour[taken], limit[taken]), margins[taken])
    return hour_changes.nonzero()[0]
