"""Time an hour against other tools, with equal costs checked. Slow tools get an even sample of the same hours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks import baselines
from benchmarks.measure import timed
from benchmarks.workloads import YEAR, Workload, pglib, rts_year
from tcr.arrays import Floats
from tcr.limits.grid import CaseGrid
from tcr.limits.span import SpanLimits
from tcr.model.belief import Belief
from tcr.model.schedule import tabulate
from tcr.model.settings import Settings
from tcr.model.spans import span_slices
from tcr.repair.redispatch import Redispatch

Baseline = Callable[[Workload], tuple[Floats, float]]


def _single_repair(work: Workload) -> tuple[Floats, float]:
    """One repair an hour on the nominal model, from arrays to costs, factorisation and daily cold starts included."""
    case, schedule = work.case, tabulate(work.case, *work.tables())

    def run() -> Floats:
        grid, belief, costs = CaseGrid(case, case.network), Belief.trusting(case.network), []
        for hours in span_slices(schedule.times, "UTC"):
            day = schedule[hours]
            limits = SpanLimits(grid, day, belief.ratings(day.times, 1.0))
            redispatch = Redispatch(limits, limits.space, "l1")
            redispatch.settle(redispatch.hours)
            costs.append(np.where(redispatch.infeasible(), np.nan, redispatch.cost()))
        return np.concatenate(costs)

    return timed(run, repeats=3)


def _compare(
    work: Workload, costs: Floats, seconds: float, others: dict[str, tuple[Baseline, int]], rtol: float = 1e-5
) -> None:
    count = len(work.operation.times)
    ours_ms = 1e3 * seconds / count
    moved = f", {np.mean(costs > 0):.0%} need a repair"
    print(f"  {work.name}, {count} hours{moved}: tcr {ours_ms:.3f} ms an hour", flush=True)
    for name, (baseline, sample) in others.items():
        feasible = np.flatnonzero(np.isfinite(costs))
        hours = np.unique(feasible[np.linspace(0, len(feasible) - 1, sample).astype(int)])
        theirs, their_seconds = baseline(work.take(hours))
        solved, their_ms = np.isfinite(theirs), 1e3 * their_seconds / len(hours)
        np.testing.assert_allclose(theirs[solved], costs[hours][solved], rtol=rtol, atol=0.05)
        print(
            f"    {name}: {their_ms:.1f} ms an hour, {their_ms / ours_ms:.0f} times ours; "
            f"equal costs on the {solved.sum()} of {len(hours)} hours that it solved",
            flush=True,
        )


def one_lp_an_hour() -> None:
    small = {
        "dense SciPy": (baselines.dense_scipy, 300),
        "PyPSA": (baselines.pypsa_opf, 1000),
        "rundcopp": (baselines.pandapower_dc_opf, 24),
    }
    for work in (rts_year(), pglib("case118_ieee", YEAR)):
        _compare(work, *_single_repair(work), small, rtol=1e-4)
    work = pglib("case2869_pegase", 240)
    _compare(work, *_single_repair(work), {"dense SciPy": (baselines.dense_scipy, 4)})


def ac_repair() -> None:
    work = pglib("case118_ieee", 240).with_case(physics="ac", settings=Settings(limit="mw"))
    _compare(work, *_single_repair(work), {"runpp loop": (baselines.pandapower_ac_loop, 12)}, rtol=5e-3)


def outages() -> None:
    """A summer day of RTS-GMLC with every outage that leaves it whole, held to the normal ratings as PyPSA does."""
    day = rts_year().take(np.s_[24 * 196 : 24 * 197])
    network = replace(day.case.network, lines=day.case.network.lines.assign(emergency_ratio=1.0))
    every = day.with_case(network=network, contingencies=tuple(network.lines.index)).case
    screened = CaseGrid(every, network).topology(network).model.outages
    assert screened is not None
    listed = tuple(network.lines.index[np.setdiff1d(screened.live, screened.splitting)])
    work = day.with_case(network=network, contingencies=listed)
    certificates, seconds = timed(work.repair, repeats=3)
    decisions = certificates.decisions
    costs = decisions["cost"].where(decisions["status"] != "infeasible").to_numpy()
    _compare(work, costs, seconds, {"PyPSA": (lambda hours: baselines.pypsa_opf(hours, listed), 24)})
