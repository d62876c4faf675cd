"""Re-checks certificates from the model and the inputs alone, with no solver. docs/verifying.md lists the checks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.errors import InputError
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import COLUMNS, Certificates
from tcr.model.schedule import tabulate, unique_times
from tcr.threads import single_threaded
from tcr.verifier import annexes, decisions, listing, proofs, repairs, version1
from tcr.verifier.duality import Duals, check_conflicts, check_optimal
from tcr.verifier.errors import Samples
from tcr.verifier.feasibility import Breaks, check_moves
from tcr.verifier.flows import Flows, visit_all
from tcr.verifier.limits import Limits
from tcr.verifier.risk import DEPTHS, Recount
from tcr.verifier.rows import Rows
from tcr.verifier.shares import Blame
from tcr.verifier.task import Task
from tcr.verifier.verdict import Verdict

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings

# The hours taken at once: a month at most, and as many as keep each array that grows with them near 150 MB.
MOST_HOURS, KEPT_ROWS, SAMPLED_ENTRIES = 744, 8_000_000, 40_000_000
# On a grid with more lines, an AC flow for every outage is run for the published repair alone.
MOST_LINES = 1000
# What version 1 meant by a column that it lacks.
_IMPLIED = {"forecast_error_cost": 0.0, "topology": 0, "after_moves": False}


def verify_certificates(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
) -> list[str]:
    """The faults that `examine` finds: a line for each, naming the hour and the place."""
    return examine(certificates, case, belief, candidates, loads, previous, weather_ratings=weather_ratings).faults


def examine(
    certificates: Certificates,
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    previous: pd.DataFrame | None = None,
    *,
    weather_ratings: WeatherRatings | None = None,
    version: int | None = None,
) -> Verdict:
    """Check every column of every table, and name what cannot be checked.

    Args:
        certificates: the tables of any number of hours.
        case: the nominal network and the rules of the repair.
        belief: the calibrated network, with its ratings and error samples.
        candidates: the dispatch that was repaired. Each of its hours must have a certificate.
        loads: the loads of those hours, or None for the network's own.
        previous: the setpoints that the first ramps started from.
        weather_ratings: the weather on the lines, to check the ratings that it gives.
        version: the format version. By default 1 where there are neither proofs nor counts of samples.
    """
    stated = certificates.decisions
    if version is None:
        counted = "samples" in stated and stated["samples"].notna().any()
        version = 2 if counted or len(certificates.proofs) else 1
    certificates = _completed(certificates) if version == 1 else certificates
    if faults := list(_misshapen(certificates)):
        return Verdict(pd.DatetimeIndex([]), faults)
    offered = unique_times(candidates)
    times = offered[:0] if stated.empty else unique_times(stated)
    verdict = Verdict(times)
    verdict.hours(~times.isin(offered), "this hour has no candidate", "decisions")
    step, others = pd.Timedelta(hours=case.step_h), offered.difference(times)
    verdict.faults += [f"{time}, decisions: this hour has a candidate, but no certificate" for time in others]
    if stated.empty or not times.isin(offered).all():
        return verdict

    cut = ((times - step).isin(others) | (times + step).isin(others)) & case.has_ramps
    if version == 1:
        case = replace(case, settings=case.settings.model_copy(update={"limit": "mw"}))
    with single_threaded(), np.errstate(invalid="ignore"):
        task = Task(
            case, belief, tabulate(case, candidates[candidates["time"].isin(times)], loads, previous), version, cut
        )
        try:
            published = repairs.published(certificates, task, verdict)
        except InputError as error:
            return Verdict(times, verdict.faults + [str(problem) for problem in error.problems])
        _Examination(certificates, task, published, weather_ratings, verdict).run()
    return verdict


class _Examination:
    """Takes each repair, and the candidate, through the grid, and then holds the tables to what that gave."""

    def __init__(
        self,
        certificates: Certificates,
        task: Task,
        published: repairs.Repair,
        weather: WeatherRatings | None,
        verdict: Verdict,
    ) -> None:
        self._tables, self._task, self._weather, self._verdict = certificates, task, weather, verdict
        self._decisions = certificates.decisions.sort_values("time")
        self._recount = None if task.belief.samples is None else Recount(task)
        self._blame = Blame(task)
        loadings = Rows.read(certificates.loadings, task, task.calibrated, verdict, "loadings, ")
        self._published = Flows(task, published, [loadings], DEPTHS if self._recount else (1, 1, 1))
        none = 0 * published.moves
        self._candidate = Flows(
            task, repairs.unpriced("candidate", task.calibrated, none, task), [published.rows, loadings]
        )
        if task.version > 1:
            self._others = [Flows(task, repair) for repair in repairs.proofs(certificates, task, verdict).values()]
        else:
            self._others = [
                Flows(task, repairs.unpriced("nominal", task.nominal, each, task)) for each in (published.moves, none)
            ]
        self._every_outage = task.case.physics == "linear" or task.version == 1 or task.lines <= MOST_LINES
        if not self._every_outage:
            self._candidate.outages = set()
            for flows in self._others:
                flows.outages = set(flows.repair.rows.outage.tolist())

    def run(self) -> None:
        task, tables, verdict, flows = self._task, self._tables, self._verdict, self._published
        for hours in _chunks(task):
            self._visit(hours)
        infeasible = (self._decisions["status"] == "infeasible").to_numpy()
        duals, breaks = self._check_repair(flows)
        decisions.check_setpoints(tables.setpoints, flows, duals, infeasible, verdict)
        decisions.check_status(self._decisions, flows, breaks, verdict)
        decisions.check_risk(self._decisions, flows, self._recount, verdict)
        listing.check_constraints(flows, self._candidate, duals, breaks.diverged, verdict)
        listing.check_loadings(flows, self._candidate, verdict)
        listing.check_balances(flows, infeasible, verdict)
        decisions.check_shares(self._decisions, flows.repair.rows, verdict)
        proven = [flows, *self._others] if task.version > 1 else [flows]
        decisions.check_costs(self._decisions, task, {each.repair.name: each.repair for each in proven}, verdict)
        if task.version == 1:
            version1.check_other_costs(self._decisions, [flows, self._candidate], self._others, verdict)
        else:
            for other in self._others:
                proofs.check_bounds(other, self._check_repair(other)[0], verdict)
            annexes.check_voltages(tables.voltages, flows, every_outage=self._every_outage, verdict=verdict)
            annexes.check_islanding(tables.islanding, flows, verdict)
            self._blame.check(tables.forecast_shares, self._decisions["forecast_error_cost"].to_numpy(float), verdict)
        for claim in self._unchecked():
            verdict.skip(claim)

    def _visit(self, hours: slice) -> None:
        task, published, count = self._task, self._published, hours.stop - hours.start
        all_flows = [published, self._candidate, *self._others]
        for model in dict.fromkeys((task.calibrated, task.nominal)):
            visit_all(task, model, [flows for flows in all_flows if flows.repair.model is model], hours)

        ratings, network = task.ratings(hours), task.calibrated.network
        stated_mw = annexes.stated_loading(self._tables.ratings, task, hours) if task.follows_loading else np.nan
        limits = Limits(task, network, ratings, np.fmax(stated_mw, published.loading_mw) if task.outages else None)
        for flows in (published, self._candidate):
            flows.hold_to(limits, hours, limits.by_weather & np.isnan(stated_mw))
        for flows in self._others:
            if flows.repair.name == "nominal":
                own = Limits.nominal(task, count)
            else:
                own = Limits(task, network, ratings, flows.loading_mw) if task.follows_loading else limits
            flows.hold_to(own, hours, own.by_weather)
        annexes.check_ratings(self._tables.ratings, published, limits, hours, self._weather, self._verdict)
        if self._recount is not None:
            known = Samples(task, limits, hours)
            self._recount.add(published.visits, known, hours)
            for visit in published.visits if known.forecasts else ():
                self._blame.add(visit, known)
        for flows in all_flows:
            flows.visits = []

    def _check_repair(self, flows: Flows) -> tuple[Duals, Breaks]:
        """A repair keeps its limits or proves that none can, and proves that none is cheaper."""
        verdict, duals, breaks = self._verdict, Duals(flows), Breaks(flows)
        check_moves(flows, verdict)
        listing.check_diverged(flows, verdict)
        doubtful = breaks.diverged | (self._task.cut & (flows is not self._published))
        check_optimal(flows, duals, proofs.room_allowed(flows, duals, verdict), doubtful, verdict)
        check_conflicts(flows, duals, breaks, doubtful, verdict)
        return duals, breaks

    def _unchecked(self) -> Iterator[str]:
        task, case = self._task, self._task.case
        if self._recount is not None:
            yield "that no smaller margins would meet the risk: the repair is proven cheapest for its own margins"
            if task.version > 1:
                yield "planned_failures, beyond that the risk asked allows them and the risk stated counts them"
        if case.settings.objective == "fewest-moves":
            yield "that no fewer units would do: the repair is proven cheapest among those that move the same units"
        if task.controls.step.any():
            yield "that no other taps would do better: the rest is proven given the taps, and tap_gap bounds the saving"
        if case.physics == "ac":
            yield "that the repair is cheapest on the AC flow's own slopes: it is proven on the linear model's"
        if any(flows.diverged_hours().any() for flows in (self._published, self._candidate, *self._others)):
            yield "the flows and prices of a repair, or of the candidate, in an hour whose AC flow has no solution"
        if not self._every_outage and task.outages:
            yield "on a grid this large, the AC flows of the candidate and of the other repairs after unpriced outages"
            yield "on a grid this large, that every voltage breach after an outage is listed"
        if task.version == 1 and task.outages:
            yield "outages that split the grid, and AC flows after an outage: version 1 certified neither"
        if task.version > 1 and task.cut.any():
            yield "the other repairs in an hour that a ramp ties to one whose certificate was not given"


def _chunks(task: Task) -> list[slice]:
    samples, network = task.belief.samples, task.case.network
    kept = sum(DEPTHS[: task.stages]) if samples is not None else 0
    size = min(MOST_HOURS, KEPT_ROWS // max(task.lines * (kept + 4 * task.stages), 1))
    if samples is not None and (task.case.physics == "ac" or task.belief.forecasts is not None):
        size = min(size, SAMPLED_ENTRIES // (samples.count * (task.lines + len(network.buses))))
    size = max(size, 1)
    return [slice(first, min(first + size, task.hours)) for first in range(0, task.hours, size)]


def _completed(certificates: Certificates) -> Certificates:
    """Version 1's tables with the columns that came later."""
    tables = {}
    for name, columns in COLUMNS.items():
        table = getattr(certificates, name)
        later = (*_IMPLIED, "contingency", "tap_gap", "samples", "failed_samples", "planned_failures")
        lacking = [
            column for column in (*later, "before_mw", "emergency_mw") if column in columns and column not in table
        ]
        tables[name] = table.assign(**{column: _IMPLIED.get(column, np.nan) for column in lacking})
    return replace(certificates, **tables)


def _misshapen(certificates: Certificates) -> Iterator[str]:
    """What keeps the tables from being read at all."""
    lacking = [
        f"{name}: the column {column} is missing"
        for name, columns in COLUMNS.items()
        for column in columns
        if column not in getattr(certificates, name)
    ]
    yield from lacking
    if lacking:
        return
    times = certificates.decisions["time"]
    if times.duplicated().any() or times.isna().any():
        yield "decisions: an hour stands more than once, or has no time"
    for name in COLUMNS:
        own = getattr(certificates, name)["time"]
        yield from (f"{time}, {name}: this hour has no decision" for time in own[~own.isin(times)].unique())
