"""The repair of a span whose case has switches: the search proposes plans, and the whole repair judges them.

The search knows neither margins nor AC flows. So it starts from those of the repair without switching, and learns
those of each plan that it proposes. Only a whole repair is ever published, and none that leaves an hour less safe.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.certificate.solution import Outcome, SwitchingPlan
from tcr.model.switches import Switches
from tcr.model.timeline import Variants
from tcr.repair.problem import TOLERANCE
from tcr.switching.path import Operations
from tcr.switching.screen import Screen
from tcr.switching.search import Proposal, Search, SwitchSet, most_topologies

# Plans that get a whole repair. On a DC model with no margins, the first is the last.
MOST_PLANS = 5
# A repair whose score is within this share of the screen's has nothing to teach it.
SAME_SCORE = 1e-6
# An AC flow with no solution counts as this overload.
DIVERGED_MW = 1e5


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan with its whole repair. `failing` is 0 for a certified hour, 1 if short of margin, and 2 if infeasible."""

    sets: list[SwitchSet]
    outcome: Outcome
    failing: Annotated[Ints, "n_hour"]
    score: Annotated[Floats, "n_hour"]


class Planner:
    """Plans the switching of one span.

    Args:
        unswitched: the span's repair as scheduled.
        switches: of its hours.
        before: those that are switched when it begins.
        most: how many may be switched at once.
        repair: makes the whole repair of the span in other topologies.
    """

    def __init__(
        self, unswitched: Outcome, switches: Switches, before: Bools, most: int, repair: Callable[[Variants], Outcome]
    ) -> None:
        solution = unswitched.solution
        self._limits = limits = solution.limits
        self._switches, self._repair = switches, repair
        self.operations = Operations(switches, before)
        self.screen = Screen(limits, switches, most, solution.preventive)
        self.judged: dict[tuple[int, SwitchSet], float] = {}
        self._hold_back_for_mvar()
        self.unswitched = self._judge([()] * len(limits.hours), unswitched)
        self._learn(self.unswitched)

    def best(self) -> Outcome:
        """The best whole repair that was made, with its plan."""
        best = self.unswitched
        tried = [best.sets]
        proposal = self._proposal()
        lower_bound = proposal.lower_bound if self._is_relaxation else np.nan
        sets = proposal.sets
        while sets not in tried:
            tried.append(sets)
            trial = self.trial(sets)
            if (trial.failing <= self.unswitched.failing).all() and self._total(trial) < self._total(best):
                best = trial
            # An hour that is infeasible either way has no margins to teach.
            is_as_proposed = np.isclose(trial.score, proposal.score, rtol=SAME_SCORE, atol=TOLERANCE)
            is_as_proposed |= trial.outcome.infeasible & self.unswitched.outcome.infeasible
            if is_as_proposed.all() or len(tried) > MOST_PLANS:
                break
            self._learn(trial)
            if len(tried) < MOST_PLANS:
                proposal = self._proposal()
                sets = proposal.sets
            else:
                sets = self._best_of_judged()

        gap = np.nan if best.failing.any() else np.maximum(self._total(best) - lower_bound, 0.0)
        is_switched, unswitched = self._marks(best.sets), self.unswitched.outcome
        plan = SwitchingPlan(self._switches, is_switched, self.operations.made(is_switched), unswitched.infeasible, gap)
        return replace(best.outcome, others=best.outcome.others | {"unswitched": unswitched.solution}, plan=plan)

    def trial(self, sets: list[SwitchSet]) -> Trial:
        """The whole repair with each hour's set switched."""
        variants = self._switches.applied(self._limits.rows.variants, self._marks(sets))
        trial = self._judge(sets, self._repair(variants))
        for hour in np.flatnonzero(trial.failing > self.unswitched.failing).tolist():
            if sets[hour]:
                self.judged[hour, sets[hour]] = np.inf
        return trial

    def _judge(self, sets: list[SwitchSet], outcome: Outcome) -> Trial:
        solution, screen = outcome.solution, self.screen
        limits = solution.limits
        failing = np.where(outcome.infeasible, 2, outcome.short_of_margin)
        is_limited = np.isfinite(limits.limit)
        eased_mw = np.subtract(solution.bound, limits.limit, out=np.zeros(is_limited.shape), where=is_limited)
        off_balance_mw = abs(solution.space.surplus(solution.moves)).sum(axis=1)
        overload_mw = np.maximum(eased_mw, 0.0).sum(axis=1) + off_balance_mw + DIVERGED_MW * limits.diverged
        # An hour that is short of margin pays half as much at the least risk, and as much as an infeasible one at 1.
        share = np.where(failing == 1, (1 + np.nan_to_num(outcome.risk)) / 2, failing / 2)
        score = (
            solution.cost + screen.failure_price * share + screen.program.overload_price * overload_mw * (failing == 2)
        )
        for hour, switched in enumerate(sets):
            self.judged.setdefault((hour, switched), float(score[hour]))
        return Trial(sets, outcome, failing, score)

    def _learn(self, trial: Trial) -> None:
        """Take over a repair's margins, and bound each of its binding limits where the screen finds it to be."""
        solution, screen = trial.outcome.solution, self.screen
        limits = solution.limits
        layout = limits.grid.layout
        has_margin = solution.bound < limits.limit - TOLERANCE
        margin = np.subtract(limits.limit, solution.bound, out=np.zeros(has_margin.shape), where=has_margin)
        screen.bound[has_margin] = (self._bound_without_margins - margin)[has_margin]

        hours, rows = solution.priced()
        keys = solution.keys[rows]
        index = layout.index(keys)
        is_screened = (index.quantity >= 0) & (solution.order(hours, index.part) == 0)
        is_screened &= (index.contingency < 0) | index.after_moves | (not limits.has_curative)
        for hour in np.unique(hours[is_screened]).tolist():
            own = keys[is_screened & (hours == hour)] % layout.keys_a_part
            screen.start_with(hour, own)
            if not trial.failing[hour] and (limits.has_curative or not limits.is_linear):
                values = screen.values(hour, screen.members(trial.sets[hour]), own, solution.preventive[hour])
                screen.bound[hour, own % layout.n_limit] = -np.inf
                np.maximum.at(screen.bound[hour], own % layout.n_limit, values)

    def _hold_back_for_mvar(self) -> None:
        """Under AC physics a current or an MVA exceeds its MW, in any topology by about as much as in the scheduled."""
        screen, layout = self.screen, self._limits.grid.layout
        for part in self._limits.parts:
            if part.rows.offsets is not None:
                hours = np.flatnonzero(screen.topology_of == part.number)
                for stage in layout.stages:
                    layout.in_stage(screen.bound, stage)[hours] -= part.rows.offsets.intact.size[hours, None]
        self._bound_without_margins = screen.bound.copy()

    @property
    def _is_relaxation(self) -> bool:
        """Whether the screen asks no more than the repair does, so that its lower bounds hold for the repair too."""
        limits = self._limits
        has_margins = self.unswitched.outcome.n_sample > 0 or limits.conditions.ratings.margin_mw is not None
        is_plain = limits.is_linear and not (has_margins or limits.has_curative or limits.space.couplings)
        return is_plain and self.screen.is_exact

    def _proposal(self) -> Proposal:
        """Each plan may bring half of the topologies that the span has left to model."""
        n_modelled = len({switched for _, switched in self.judged})
        n_left = most_topologies(len(self._limits.grid.network.lines)) - n_modelled
        return Search(self.screen, self.operations, self.judged).run(max(n_left + 1, 0) // 2)

    def _best_of_judged(self) -> list[SwitchSet]:
        sets = sorted({switched for _, switched in self.judged}, key=len)
        score = np.array(
            [[self.judged.get((hour, each), np.inf) for each in sets] for hour in self._limits.hours.tolist()]
        )
        path, _ = self.operations.cheapest_path(score, self._marks(sets).astype(float))
        return [sets[column] for column in path]

    def _total(self, trial: Trial) -> float:
        return float(trial.score.sum() + self.operations.cost(self._marks(trial.sets)).sum())

    def _marks(self, sets: list[SwitchSet]) -> Annotated[Bools, "n_set n_switch"]:
        marks = np.zeros((len(sets), len(self._switches.line)), bool)
        for row, switched in enumerate(sets):
            marks[row, list(switched)] = True
        return marks
