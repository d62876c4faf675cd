"""The repairs of one span: the published one, and those that split its cost."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.certificate.solution import Outcome, Solution
from tcr.certificate.switched import Planner
from tcr.certificate.withholding import withheld
from tcr.limits.conditions import Conditions
from tcr.limits.errors.forecasts import ForecastErrors
from tcr.limits.errors.total import SpanErrors, sources_of
from tcr.limits.grid import CaseGrid
from tcr.limits.span import SpanLimits
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.model.switches import Switches
from tcr.model.timeline import Variants
from tcr.model.unmodelled.exposure import Exposure
from tcr.repair.margins import Tally, meet_risk, stated_risk
from tcr.repair.pool import RowPool
from tcr.repair.problem import TOLERANCE, ByLimit
from tcr.repair.redispatch import BACK_OFF, Redispatch, finite_size

# Rows kept warm for one sequence of topologies. More would slow each solve by more than they save.
WARM_ROWS = 200
WARM_POOLS = 8


class SpanRepairs:
    """Repairs spans of a case on a belief. With `warm`, each span starts from the rows of those before it."""

    def __init__(self, case: Case, belief: Belief, *, warm: bool = False) -> None:
        self.case, self.belief = case, belief
        self.grid = CaseGrid(case, belief.network_of(case), belief.seen)
        self.sources = [] if belief.samples is None else sources_of(belief)
        self.forecasts = next((source for source in self.sources if isinstance(source, ForecastErrors)), None)
        self._exposure = Exposure.of(case, belief)
        self._is_warm = warm and not len(self.grid.curative)
        self._pools: dict[Hashable, RowPool] = {}

    @property
    def proofs(self) -> list[str]:
        """The names of the repairs that the published one is compared with."""
        optional = {"model": self.forecasts is not None, "continuous": self.grid.controls.step.any()}
        return ["nominal", "congestion", *(name for name, is_made in optional.items() if is_made)]

    @cached_property
    def nominal_grid(self) -> CaseGrid:
        nominal, calibrated, seen = self.case.network, self.belief.network, self.belief.seen
        is_unchanged = nominal.lines.equals(calibrated.lines) and nominal.buses.equals(calibrated.buses)
        if is_unchanged and (seen is None or seen.empty):
            return self.grid
        return CaseGrid(self.case, nominal)

    def repair(self, schedule: Schedule) -> Outcome:
        """`decide`, in the topologies that cost least if there are switches. Some hours may then be withheld."""
        outcome = self.decide(schedule)
        if self.case.has_switches:
            outcome = self._switched(outcome, schedule)
        return outcome if self._exposure is None else withheld(outcome, self._exposure)

    def _switched(self, outcome: Outcome, schedule: Schedule) -> Outcome:
        switches = Switches.of(self.case, self.belief.seen, schedule.times)
        before, most = switches.were_switched(schedule.previous_in_service[0]), self.case.settings.max_switched
        return Planner(outcome, switches, before, most, partial(self.decide, schedule)).best()

    def decide(self, schedule: Schedule, variants: Variants | None = None) -> Outcome:
        """Repair on the calibrated model with no margins, then with those for the model's errors, then with all.

        `variants` are the networks of the hours, if not the scheduled ones.
        """
        limits = SpanLimits(self.grid, schedule, self.belief.hourly_ratings(self.case, schedule.times), variants)
        candidate = limits.at_candidate()
        redispatch = Redispatch(limits, limits.space, self.case.settings.objective, self._pool(limits))
        redispatch.settle(redispatch.hours)
        others = {"congestion": Solution.of(redispatch, limits)}
        infeasible = redispatch.infeasible()

        self._keep_fixed_margins(redispatch, limits, ~infeasible)
        asked, samples = self.case.settings.risk, self.belief.samples
        if samples is None:
            none = np.zeros(len(infeasible), int)
            tally = Tally(failed=none, planned=none)
            risk = np.full(len(infeasible), np.nan)
            short_of_margin = redispatch.solver.relaxed()
        else:
            before = None
            if self.forecasts is not None:
                of_model = [source for source in self.sources if source is not self.forecasts]
                before = meet_risk(redispatch, SpanErrors(limits, of_model, self.belief), asked, ~infeasible)
                others["model"] = Solution.of(redispatch, limits)
            tally = meet_risk(redispatch, SpanErrors(limits, self.sources, self.belief), asked, ~infeasible, before)
            risk = self._risk(redispatch, tally, samples.count)
            short_of_margin = risk > asked

        solution = others["congestion"]
        if redispatch.margin.any():
            solution = Solution.of(redispatch, limits)
            infeasible = redispatch.infeasible()
        risk[infeasible] = 1.0
        n_sample = 0 if samples is None else samples.count
        return Outcome(
            solution, others, candidate, infeasible, short_of_margin, risk, n_sample, tally.failed, tally.planned
        )

    def compared(self, outcome: Outcome) -> Outcome:
        """Add the repairs that only the certificate needs: on the nominal model, and between the shifters' taps."""
        limits = outcome.solution.limits
        schedule, ratings = limits.schedule, limits.conditions.ratings
        others = dict(outcome.others)

        nominal_ratings = self.nominal_conditions(schedule).ratings
        has_nominal_ratings = (
            limits.conditions.before_mw is None and (ratings.rating_mw == nominal_ratings.rating_mw).all()
        )
        if self.nominal_grid is self.grid and has_nominal_ratings:
            others["nominal"] = others["congestion"]
        else:
            variants = self.nominal_grid.variants(schedule.times)
            if outcome.plan is not None:
                variants = outcome.plan.switches.applied(variants, outcome.plan.is_switched)
            others["nominal"] = self._repair_once(SpanLimits(self.nominal_grid, schedule, nominal_ratings, variants))

        if self.grid.controls.step.any():
            is_limited = np.isfinite(limits.limit)
            kept = np.subtract(limits.limit, outcome.solution.bound, out=np.zeros(is_limited.shape), where=is_limited)
            continuous = SpanLimits(self.grid, schedule, ratings, limits.rows.variants)
            continuous.space = replace(continuous.space, step=None)
            others["continuous"] = self._repair_once(continuous, np.maximum(kept, 0.0))
        return replace(outcome, others=others)

    def nominal_conditions(self, schedule: Schedule) -> Conditions:
        return Conditions.nominal(self.case.network, schedule.times, self.case.step_h)

    def _repair_once(self, limits: SpanLimits, margin: ByLimit | None = None) -> Solution:
        redispatch = Redispatch(limits, limits.space, self.case.settings.objective)
        if margin is not None:
            redispatch.margin = margin
        redispatch.settle(redispatch.hours)
        return Solution.of(redispatch, limits)

    def _keep_fixed_margins(self, redispatch: Redispatch, limits: SpanLimits, feasible: Bools) -> None:
        """Apply the margins of a method that fixes them in advance."""
        conditions, belief = limits.conditions, self.belief
        if conditions.ratings.margin_mw is None and belief.voltage_margin_pu is None:
            return
        layout = self.grid.layout
        margin = layout.on_both_sides(len(feasible), lambda kind, stage: kind.fixed_margin(conditions, belief, stage))
        redispatch.margin[feasible] = margin[feasible]
        redispatch.settle(np.flatnonzero(feasible))

    def _risk(self, redispatch: Redispatch, tally: Tally, n_sample: int) -> Floats:
        """The stated risk: (max(failed, planned) + 1) / (samples + 1).

        An hour that comes near a limit is promised no less than the history can support. If the fit has failed, the
        model cannot even say which hours do.
        """
        risk, least_risk = stated_risk(np.maximum(tally.failed, tally.planned), n_sample), self.belief.risk_floor
        if least_risk >= 1:
            return np.ones(len(risk))
        if (risk < least_risk).any():
            limits = redispatch.limits
            has_price = (redispatch.solver.prices.limit > 0).any(axis=1)
            is_near = (tally.failed > 0) | redispatch.margin.any(axis=1) | has_price
            # The AC iteration lands a few back-offs inside a limit.
            at_limit = limits.limit - TOLERANCE - 4 * BACK_OFF * finite_size(limits.limit)
            is_near[limits.exceeding(redispatch.hours, redispatch.moves, at_limit).hour] = True
            risk[is_near] = np.maximum(risk[is_near], least_risk)
        return risk

    def _pool(self, limits: SpanLimits) -> RowPool | None:
        if not self._is_warm:
            return None
        key = limits.balances.matrix.tobytes(), *(part.topology for part in limits.parts)
        if len(self._pools) > WARM_POOLS:
            self._pools.clear()
        if key not in self._pools or len(self._pools[key].keys) > WARM_ROWS:
            self._pools[key] = RowPool(self.grid.controls.count)
        return self._pools[key]
