"""The repairs of one span: the published one, and those that split its cost."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.certificate.solution import Outcome, Solution
from tcr.errors import InputError, Problem
from tcr.limits.errors.forecasts import ForecastErrors
from tcr.limits.errors.threats import SpanErrors, sources_of
from tcr.limits.grid import CaseGrid
from tcr.limits.models import VOLTAGE_SCALE
from tcr.limits.span import SpanLimits
from tcr.model.belief import Belief, HourlyRatings
from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.repair.attempt import AIM, Attempt
from tcr.repair.margins import Tally, meet_risk, stated_risk
from tcr.repair.pool import RowPool
from tcr.repair.problem import TOLERANCE

# Rows kept warm for one sequence of topologies. More would slow each solve by more than they save.
WARM_ROWS = 200
WARM_POOLS = 8


def near_limit(limit: Floats) -> Floats:
    """The value from which a row counts as at its limit: the AC iteration lands up to a few aims inside it."""
    return limit - TOLERANCE - 4 * AIM * np.where(np.isfinite(limit), abs(limit), 0.0)


class SpanRepairs:
    """Repairs spans of a case on a belief. With `warm`, each span starts from the rows of those before it."""

    def __init__(self, case: Case, belief: Belief, *, warm: bool = False) -> None:
        self.case, self.belief = case, belief
        self.grid = CaseGrid(case, belief.network, belief.seen)
        self.sources = [] if belief.samples is None else sources_of(belief)
        self.forecasts = next((source for source in self.sources if isinstance(source, ForecastErrors)), None)
        self._pools: dict[tuple[object, ...], RowPool] | None = {} if warm and not len(self.grid.curative) else None

    @property
    def proofs(self) -> list[str]:
        """The names of the repairs that the published one is compared with."""
        optional = {"model": self.forecasts is not None, "continuous": self.grid.controls.step.any()}
        return ["nominal", "congestion", *(name for name, made in optional.items() if made)]

    @cached_property
    def nominal_grid(self) -> CaseGrid:
        unchanged = self.case.network.lines.equals(self.belief.network.lines)
        if unchanged and (self.belief.seen is None or self.belief.seen.empty):
            return self.grid
        return CaseGrid(self.case, self.case.network)

    def decide(self, schedule: Schedule) -> Outcome:
        """Repair on the calibrated model with no margins, then with those for the model's errors, then with all."""
        limits = SpanLimits(self.grid, schedule, self.ratings(schedule.times))
        candidate = limits.at_candidate()
        attempt = Attempt(limits, limits.space, self.case.settings.objective, self._pool(limits))
        attempt.settle(attempt.hours)
        others = {"congestion": Solution.of(attempt, limits)}
        infeasible = attempt.infeasible()

        self._keep_fixed_margins(attempt, limits, ~infeasible)
        none = np.zeros(len(infeasible), int)
        tally = Tally(failed=none, planned=none)
        risk = np.full(len(infeasible), np.nan)
        asked = self.case.settings.risk
        samples = 0
        if self.belief.samples is not None:
            samples = self.belief.samples.count
            before = None
            if self.forecasts is not None:
                of_model = [source for source in self.sources if source is not self.forecasts]
                before = meet_risk(attempt, SpanErrors(limits, of_model, self.belief), asked, ~infeasible)
                others["model"] = Solution.of(attempt, limits)
            tally = meet_risk(attempt, SpanErrors(limits, self.sources, self.belief), asked, ~infeasible, before)
            risk = self._risk(attempt, tally, samples)

        solution = others["congestion"]
        if attempt.margin.any():
            solution = Solution.of(attempt, limits)
            infeasible = attempt.infeasible()
        short = attempt.gave_way() if self.belief.samples is None else risk > asked
        risk[infeasible] = 1.0
        return Outcome(solution, others, candidate, infeasible, short, risk, samples, tally.failed, tally.planned)

    def compared(self, outcome: Outcome) -> Outcome:
        """Add the repairs that only the certificate needs: on the nominal model, and between the shifters' taps."""
        limits = outcome.solution.limits
        others = dict(outcome.others)
        static_mw = np.broadcast_to(self.nominal_grid.limits["rating_mw"], limits.ratings.rating_mw.shape)
        if (
            self.nominal_grid is self.grid
            and limits.before_mw is None
            and (limits.ratings.rating_mw == static_mw).all()
        ):
            others["nominal"] = others["congestion"]
        else:
            others["nominal"] = self._alone(SpanLimits(self.nominal_grid, limits.schedule, HourlyRatings(static_mw)))
        if self.grid.controls.step.any():
            finite = np.isfinite(limits.limit)
            kept = np.subtract(limits.limit, outcome.solution.bound, out=np.zeros(finite.shape), where=finite)
            smooth = SpanLimits(self.grid, limits.schedule, limits.ratings)
            smooth.space = replace(smooth.space, step=None)
            others["continuous"] = self._alone(smooth, np.maximum(kept, 0.0))
        return replace(outcome, others=others)

    def _alone(self, limits: SpanLimits, margin: Floats | None = None) -> Solution:
        attempt = Attempt(limits, limits.space, self.case.settings.objective)
        if margin is not None:
            attempt.margin = margin
        attempt.settle(attempt.hours)
        return Solution.of(attempt, limits)

    def _keep_fixed_margins(self, attempt: Attempt, limits: SpanLimits, feasible: Bools) -> None:
        """Apply the margins of a method that fixes them in advance."""
        margin_mw, margin_pu = limits.ratings.margin_mw, self.belief.voltage_margin_pu
        if margin_mw is None and margin_pu is None:
            return
        line_mw = np.zeros(limits.ratings.rating_mw.shape) if margin_mw is None else margin_mw
        scaled_voltage = 0.0 if margin_pu is None else 2 * VOLTAGE_SCALE * margin_pu
        attempt.margin[feasible] = limits.by_limit(np.nan_to_num(line_mw, posinf=0.0), scaled_voltage)[feasible]
        attempt.settle(np.flatnonzero(feasible))

    def _risk(self, attempt: Attempt, tally: Tally, samples: int) -> Floats:
        """The stated risk: (max(failed, planned) + 1) / (samples + 1).

        An hour that comes near a limit is promised no less than the history can support. If the fit has failed, the
        model cannot even say which hours do.
        """
        risk = stated_risk(np.maximum(tally.failed, tally.planned), samples)
        if self.belief.risk_floor >= 1:
            return np.ones(len(risk))
        if (risk < self.belief.risk_floor).any():
            limits = attempt.limits
            near = (tally.failed > 0) | attempt.margin.any(axis=1) | (attempt.solver.prices.limit > 0).any(axis=1)
            near[limits.exceeding(attempt.hours, attempt.moves, near_limit(limits.limit)).hour] = True
            risk[near] = np.maximum(risk[near], self.belief.risk_floor)
        return risk

    def ratings(self, times: pd.DatetimeIndex) -> HourlyRatings:
        ratings = self.belief.ratings(times, self.case.step_h)
        if np.isnan(ratings.rating_mw).any():
            hour, line = np.argwhere(np.isnan(ratings.rating_mw))[0]
            what = f"line {self.case.network.lines.index[line]!r} has no rating"
            raise InputError(Problem("weather", str(times[hour]), what, "Give weather for every hour to repair."))
        return ratings

    def _pool(self, limits: SpanLimits) -> RowPool | None:
        if self._pools is None:
            return None
        key = tuple(part.topology for part in limits.parts)
        if len(self._pools) > WARM_POOLS:
            self._pools.clear()
        if key not in self._pools or len(self._pools[key].keys) > WARM_ROWS:
            self._pools[key] = RowPool(self.grid.controls.count)
        return self._pools[key]
