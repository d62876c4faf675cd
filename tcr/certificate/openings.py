"""What opening one line would have saved, for a study that lists no switches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.certificate.repairs import SpanRepairs
from tcr.certificate.solution import Solution
from tcr.certificate.switched import Planner
from tcr.limits.models.mesh import MeshModel
from tcr.model.schedule import Schedule
from tcr.model.switches import Switches
from tcr.physics.bridges import bridges
from tcr.switching.search import Search, most_topologies
from tcr.threads import single_threaded

# The lines whose opening is screened, of those that the shadow prices favour.
MOST_SCREENED = 200
# A smaller share of an hour's cost is rounding.
LEAST_SAVING = 1e-6


def best_openings(repairs: SpanRepairs, days: Sequence[Schedule], count: int) -> pd.DataFrame:
    """Up to `count` lines, best first, each opened by itself and at no charge in the hours in which that helps.

    Returns the `line`, its `saving` with the margins of the new topology, the `hours` in which it is open, and how many
    of those it has `mended` from infeasible.
    """
    case = repairs.case
    lines = case.network.lines.index
    count = min(count, most_topologies(len(lines)))
    with single_threaded():
        outcomes = [repairs.decide(schedule) for schedule in days]
        promise = sum(_first_order_savings(outcome.solution) for outcome in outcomes)
        screened = lines[np.sort(np.argsort(-promise)[: min(MOST_SCREENED, np.count_nonzero(promise))])]
        found = []
        if len(screened):
            listed = replace(case, switches=pd.DataFrame({"line": screened, "cost": 0.0}))  # type: ignore[call-arg]
            planners = []
            for schedule, outcome in zip(days, outcomes, strict=True):
                switches = Switches.of(listed, repairs.belief.seen, schedule.times)
                switches = replace(switches, is_free=switches.is_free & switches.scheduled)
                none = np.zeros(len(screened), bool)
                planners.append(Planner(outcome, switches, none, 1, partial(repairs.decide, schedule)))
            found = _tried(planners, screened, count)
    table = pd.DataFrame(found, columns=["line", "saving", "hours", "mended"])
    table = table[(table["saving"] > 0) | (table["mended"] > 0)]
    return table.sort_values(["mended", "saving"], ascending=False, ignore_index=True)


def _tried(planners: list[Planner], lines: pd.Index, count: int) -> list[tuple[str, float, int, int]]:
    """The lines with most to gain get a whole repair. A line is screened only while its bound leaves it a chance."""
    searches = [Search(planner.screen, planner.operations, planner.judged) for planner in planners]
    for search in searches:
        search.add((switch,) for switch in range(len(lines)))

    def gains(search: Search) -> Annotated[Floats, "n_hour n_switch"]:
        unswitched = search.score[:, :1]
        gain = unswitched - search.score[:, 1:]
        return np.where(gain > LEAST_SAVING * (1 + abs(unswitched)), gain, 0.0)

    found: list[tuple[str, float, int, int]] = []
    is_left = np.ones(len(lines), bool)
    while len(found) < count and (most := sum(gains(search).sum(axis=0) for search in searches) * is_left).any():
        switch = int(np.argmax(most))
        unsolved = [gains(search)[:, switch] * ~search.is_solved[:, switch + 1] for search in searches]
        if any(gain.any() for gain in unsolved):
            for search, gain in zip(searches, unsolved, strict=True):
                hour = int(gain.argmax())
                if gain.any() and not search.rule_out(hour, switch + 1):
                    search.solve(hour, switch + 1)
            continue
        is_left[switch] = False
        is_open = [gains(search)[:, switch] > 0 for search in searches]
        saving, hours, mended = np.sum([_saved(*day, switch) for day in zip(planners, is_open, strict=True)], axis=0)
        found.append((lines[switch], saving, int(hours), int(mended)))
    return found


def _saved(planner: Planner, is_open: Annotated[Bools, "n_hour"], switch: int) -> tuple[float, int, int]:
    """One day's saving, the hours that have it, and those that are mended. Tied hours stand or fall together."""
    if not is_open.any():
        return 0.0, 0, 0
    before, after = planner.unswitched, planner.trial([(switch,) if own else () for own in is_open])
    gain = before.score - after.score
    is_no_worse = after.failing <= before.failing
    is_kept = is_open & is_no_worse & (gain > 0)
    if before.outcome.solution.space.couplings:
        is_kept = np.full(len(gain), is_no_worse.all() and gain.sum() > 0)
    was_infeasible = before.outcome.infeasible
    saving = (before.outcome.solution.cost - after.outcome.solution.cost)[is_kept & ~was_infeasible].sum()
    return saving, int((is_kept & is_open).sum()), int((is_kept & was_infeasible & ~after.outcome.infeasible).sum())


def _first_order_savings(solution: Solution) -> Annotated[Floats, "n_line"]:
    """Shadow price times LODF times flow, summed over the hours in which that is a saving.

    An overload's weight counts as the dearest price. A line that is on no loop has none.
    """
    limits = solution.limits
    prices = solution.prices.limit + solution.conflicts.limit * solution.prices.limit.max(initial=1.0)
    priced = np.flatnonzero(prices.any(axis=0))
    savings = np.zeros(len(limits.grid.network.lines))
    for part, places, rows in limits.rows.terms(solution.keys[priced]) if len(priced) else ():
        model = part.topology.model
        assert isinstance(model, MeshModel)
        by_term = np.array([[model.series_sensitivity(entry) for entry in own] for own in rows.entry.tolist()])
        by_series: Annotated[Floats, "n_row n_line"] = (by_term * rows.weight[:, :, None]).sum(axis=1)
        flow_mw = part.rows.state(limits.hours, solution.preventive)[:, : model.n_line]
        # The LODF has one more factor, the same for all rows: one over the share of the flow that has another way.
        saving = -(prices[:, priced[places]] @ by_series) * flow_mw
        can_open = model.network.live & ~bridges(model.network)
        savings += (np.maximum(saving[part.holds], 0.0) + LEAST_SAVING).sum(axis=0) * can_open
    return savings
