"""Takes each repair, and the candidate, through the security analysis, and then holds the tables to what that gave."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tcr.model.certificates import Certificates
from tcr.model.unmodelled.exposure import Exposure
from tcr.verifier.checks import annexes, version1
from tcr.verifier.checks.completeness import check_complete
from tcr.verifier.checks.constraints import check_constraints, check_loadings
from tcr.verifier.checks.costs import check_cost_shares, check_costs
from tcr.verifier.checks.feasibility import Violations, check_divergence, check_moves
from tcr.verifier.checks.forecast_shares import ForecastScores
from tcr.verifier.checks.optimality import check_cheapest, check_conflicts
from tcr.verifier.checks.prices import check_derived_prices, check_idle_weights
from tcr.verifier.checks.proofs import check_proof_limits
from tcr.verifier.checks.risk import check_risk
from tcr.verifier.checks.setpoints import check_setpoints
from tcr.verifier.checks.status import check_status
from tcr.verifier.checks.switching import check_switching
from tcr.verifier.checks.unenforced import check_unenforced
from tcr.verifier.checks.unmodelled import UnmodelledCheck
from tcr.verifier.errors.source import HourSamples
from tcr.verifier.flows import RepairFlows
from tcr.verifier.lagrangian import Lagrangian
from tcr.verifier.limits.monitored import LimitBounds
from tcr.verifier.ratings import LineRatings
from tcr.verifier.recount import N_KEPT, Recount
from tcr.verifier.repairs import StatedRepair, proof_repairs, unpriced_repair
from tcr.verifier.rows import read_rows
from tcr.verifier.security import VariantFlows, analyse
from tcr.verifier.verdict import Verdict

if TYPE_CHECKING:
    from tcr.arrays import Bools
    from tcr.physics.ampacity.ratings import WeatherRatings
    from tcr.verifier.task import Task

# The hours taken at once: a month at most, and as many as keep each array that grows with them near 150 MB.
MOST_HOURS = 744
MOST_KEPT_ROWS = 8_000_000
MOST_SAMPLED_ENTRIES = 40_000_000
# On a grid with more lines, an AC flow for every outage is run for the published repair alone.
MOST_LINES = 1000


class Examination:
    def __init__(
        self, tables: Certificates, published: StatedRepair, weather: WeatherRatings | None, verdict: Verdict
    ) -> None:
        self._task = task = published.networks.task
        self._tables, self._weather, self._verdict = tables, weather, verdict
        self._decisions = tables.decisions.sort_values("time")
        self._recount = None if task.belief.samples is None else Recount(task)
        self._forecast_scores = ForecastScores(task)
        exposure = Exposure.of(task.case, task.belief)
        self._unmodelled = None if exposure is None else UnmodelledCheck(task, exposure)

        loadings = read_rows(tables.loadings, task.calibrated, verdict, "loadings, ")
        unenforced = read_rows(tables.unenforced, task.calibrated, verdict, "unenforced, ")
        n_kept = N_KEPT if self._recount or self._unmodelled else (1, 1, 1)
        self._published = RepairFlows(published, n_kept, loadings=loadings, unenforced=unenforced)
        no_moves = np.zeros(published.moves.shape)
        candidate = unpriced_repair("candidate", task.calibrated, no_moves)
        self._candidate = RepairFlows(candidate, constraints=published.rows, loadings=loadings)
        if task.version > 1:
            others = proof_repairs(tables, task, verdict)
        else:
            others = [unpriced_repair("nominal", task.nominal, moves) for moves in (no_moves, published.moves)]
        self._others = [RepairFlows(repair) for repair in others]
        self._all_flows = [self._published, self._candidate, *self._others]

        self._solves_every_outage = task.case.physics == "linear" or task.version == 1 or task.n_line <= MOST_LINES
        if not self._solves_every_outage:
            for flows in (self._candidate, *self._others):
                flows.contingencies = set(flows.repair.rows.contingency.tolist())

    def run(self) -> None:
        for hours in _blocks_of_hours(self._task):
            self._solve(hours)
        self._check_published()
        if self._task.version == 1:
            self._check_version_1()
        else:
            self._check_proofs()
            self._check_annexes()
        for claim in self._unchecked():
            self._verdict.skip(claim)

    def _solve(self, hours: slice) -> None:
        """Solve every repair in these hours, hold it to its limits, and count the published one's failing samples."""
        task, published = self._task, self._published
        solved: dict[RepairFlows, list[VariantFlows]] = {}
        for networks in dict.fromkeys((task.calibrated, task.nominal, task.unswitched)):
            on_these = [flows for flows in self._all_flows if flows.repair.networks is networks]
            solved |= analyse(networks, on_these, hours)

        nominal = task.limits.bounds(task.nominal, hours, LineRatings.static(task.nominal, hours))
        hourly_ratings = task.ratings(hours)

        def bounds_from(before_mw: np.ndarray) -> LimitBounds:
            ratings = LineRatings(task.calibrated, hours, hourly_ratings, before_mw if task.has_outages else None)
            return task.limits.bounds(task.calibrated, hours, ratings)

        def hold(flows: RepairFlows, bounds: LimitBounds, has_unstated_start: Bools) -> None:
            flows.has_unstated_start |= bool(has_unstated_start.any())
            for figures in flows.all_figures:
                figures.enter_bounds(bounds, nominal, has_unstated_start)
            for on_variant in solved[flows]:
                on_variant.enter_tight_limits(bounds)

        stated_mw = np.full(published.loading_mw.shape, np.nan)
        if task.ratings_follow_loading:
            stated_mw = annexes.stated_loading_mw(self._tables.ratings, task, hours)
        calibrated = bounds_from(np.fmax(stated_mw, published.loading_mw))
        for flows in (published, self._candidate):
            hold(flows, calibrated, calibrated.ratings.is_by_weather & np.isnan(stated_mw))
        for flows in self._others:
            if flows.repair.name == "nominal":
                own = nominal
            else:
                own = bounds_from(flows.loading_mw) if task.ratings_follow_loading else calibrated
            hold(flows, own, own.ratings.is_by_weather)

        annexes.check_ratings(self._tables.ratings, published, calibrated, nominal, self._weather, self._verdict)
        if self._unmodelled is not None:
            self._unmodelled.add(solved[published], calibrated)
        if self._recount is not None:
            known = HourSamples(task, calibrated)
            self._recount.add(solved[published], known)
            if known.forecasts:
                for on_variant in solved[published]:
                    self._forecast_scores.add(on_variant, known)

    def _check_repair(self, flows: RepairFlows) -> tuple[Lagrangian, Violations]:
        """A repair keeps its limits or proves that none can, and proves that none is cheaper."""
        verdict, lagrangian, violations = self._verdict, Lagrangian(flows), Violations(flows)
        check_moves(flows, verdict)
        check_divergence(flows, verdict)
        is_provable = ~flows.has_diverged
        if not flows.repair.is_published:
            is_provable &= ~self._task.lacks_neighbour
        check_cheapest(flows, lagrangian, is_provable, verdict)
        check_conflicts(flows, lagrangian, violations, is_provable, verdict)
        return lagrangian, violations

    def _check_published(self) -> None:
        decisions, verdict = self._decisions, self._verdict
        flows, candidate = self._published, self._candidate
        is_infeasible = (decisions["status"] == "infeasible").to_numpy()
        lagrangian, violations = self._check_repair(flows)
        check_setpoints(self._tables.setpoints, flows, lagrangian, is_infeasible, verdict)
        is_withheld = np.zeros(len(decisions), bool)
        if self._unmodelled is not None:
            is_withheld = ((decisions["status"] == "reduced_margin") & (decisions["risk"] == 1)).to_numpy()
            self._unmodelled.check(decisions, flows, verdict)
        check_status(decisions, flows, violations, is_withheld, verdict)
        check_risk(decisions, flows, self._recount, is_withheld, verdict)
        check_constraints(flows, candidate, lagrangian, verdict)
        check_loadings(flows, candidate, verdict)
        check_complete(flows, candidate, verdict)
        check_derived_prices(flows, lagrangian, verdict)
        check_idle_weights(flows, is_infeasible, verdict)
        check_cost_shares(decisions, flows.repair.rows, verdict)

    def _check_proofs(self) -> None:
        repairs = [flows.repair for flows in (self._published, *self._others)]
        check_costs(self._decisions, self._task, repairs, self._verdict)
        for flows in self._others:
            lagrangian, violations = self._check_repair(flows)
            check_proof_limits(flows, lagrangian, self._verdict)
            if flows.repair.name == "unswitched":
                check_switching(self._decisions, self._published, flows, violations, self._verdict)

    def _check_annexes(self) -> None:
        tables, flows, verdict = self._tables, self._published, self._verdict
        annexes.check_voltages(tables.voltages, flows, lists_every_outage=self._solves_every_outage, verdict=verdict)
        annexes.check_islanding(tables.islanding, flows, verdict)
        check_unenforced(flows, is_exact_after_outages=self._solves_every_outage, verdict=verdict)
        forecast_error_cost = self._decisions["forecast_error_cost"].to_numpy(float)
        self._forecast_scores.check(tables.forecast_shares, forecast_error_cost, verdict)

    def _check_version_1(self) -> None:
        check_costs(self._decisions, self._task, [self._published.repair], self._verdict)
        calibrated = version1.BeforeAndAfter(self._candidate, self._published)
        nominal = version1.BeforeAndAfter(*self._others)
        version1.bracket_other_costs(self._decisions, calibrated, nominal, self._verdict)

    def _unchecked(self) -> Iterator[str]:
        task, case = self._task, self._task.case
        if self._recount is not None:
            yield "that no smaller margins would meet the risk: the repair is proven cheapest for its own margins"
            if task.version > 1:
                yield "planned_failures, beyond that the risk asked allows them and the risk stated counts them"
        if self._unmodelled is not None:
            yield "that an hour which is withheld for an unmodelled device had to be"
        if case.settings.objective == "fewest-moves":
            yield "that no fewer units would do: the repair is proven cheapest among those that move the same units"
        if task.controls.step.any():
            yield "that no other taps would do better: the rest is proven given the taps, and tap_gap bounds the saving"
        if case.has_switches:
            yield "that no other switching would do better, and switching_gap: the rest is proven given the topology"
        if case.physics == "ac":
            yield "that the repair is cheapest on the AC flow's own slopes: it is proven on the linear model's"
        if any(flows.has_diverged.any() for flows in self._all_flows):
            yield "the flows and prices of a repair, or of the candidate, in an hour whose AC flow has no solution"
        if not self._solves_every_outage and task.has_outages:
            yield "on a grid this large, the AC flows of the candidate and of the other repairs after unpriced outages"
            yield "on a grid this large, that every voltage breach after an outage is listed"
            if case.unmonitored is not None:
                yield "on a grid this large, the overloads of unmonitored lines after an outage"
        if task.version == 1 and task.has_outages:
            yield "outages that split the grid, and AC flows after an outage: version 1 certified neither"
        if task.version > 1 and task.lacks_neighbour.any():
            yield "the other repairs in an hour that is tied to one whose certificate was not given"


def _blocks_of_hours(task: Task) -> list[slice]:
    samples = task.belief.samples
    rows_a_line = 4 * task.n_stage
    if samples is not None:
        rows_a_line += sum(N_KEPT[: task.n_stage])
    size = min(MOST_HOURS, MOST_KEPT_ROWS // max(task.n_line * rows_a_line, 1))
    if samples is not None and (task.case.physics == "ac" or task.belief.forecasts is not None):
        entries_an_hour = samples.count * (task.n_line + task.n_bus)
        size = min(size, MOST_SAMPLED_ENTRIES // entries_an_hour)
    size = max(size, 1)
    return [slice(first, min(first + size, task.n_hour)) for first in range(0, task.n_hour, size)]
