"""An hour is not certified if something that the flow does not model could break a limit in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools
from tcr.certificate.solution import Outcome
from tcr.limits.errors.slack import SlackErrors
from tcr.limits.errors.total import SpanErrors, sources_of
from tcr.model.belief import CURATIVE_OUTAGES_A_LIMIT, Belief
from tcr.model.unmodelled.exposure import Exposure
from tcr.repair.margins import stated_risk
from tcr.repair.problem import TOLERANCE


def withheld(outcome: Outcome, exposure: Exposure) -> Outcome:
    """The same repair, with a risk of 1 in those hours."""
    solution = outcome.solution
    is_withheld = np.full(len(outcome.risk), exposure.is_unbounded)
    is_withheld |= exposure.is_added_to(solution.limits.grid.controls, solution.preventive, TOLERANCE)
    if exposure.belief is not None:
        is_withheld |= _may_break(outcome, exposure.belief)
    is_withheld &= ~outcome.infeasible
    return replace(
        outcome,
        risk=np.where(is_withheld, 1.0, outcome.risk),
        short_of_margin=outcome.short_of_margin | is_withheld,
        is_any_withheld=bool(is_withheld.any()),
    )


def _may_break(outcome: Outcome, exposed: Belief) -> Annotated[Bools, "n_hour"]:
    """The devices take the risk above the one asked for or, in a study that states none, break a limit at all."""
    limits, hours = outcome.solution.limits, np.flatnonzero(~outcome.infeasible)
    sources = sources_of(exposed)
    if not outcome.n_sample:
        # Such a study takes its statement on the losses as certain.
        sources = [source for source in sources if not isinstance(source, SlackErrors)]
    # A device can make another outage the worst than the few that the risk counts.
    errors = SpanErrors(limits, sources, exposed, outages_a_limit=CURATIVE_OUTAGES_A_LIMIT)
    failed = errors.at_risk(hours, outcome.solution.moves[hours]).failures(len(outcome.risk)) if len(hours) else 0
    has_more_failures = np.asarray(failed > outcome.failed)
    if not outcome.n_sample:
        return has_more_failures
    return has_more_failures & (stated_risk(np.asarray(failed), outcome.n_sample) > limits.grid.case.settings.risk)
