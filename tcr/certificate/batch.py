"""Repairs every hour of a schedule and certifies the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from tcr.certificate.build import CertificateBuilder
from tcr.certificate.repairs import SpanRepairs
from tcr.certificate.seams import mend_seams
from tcr.limits.couplings import couplings_of
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import Certificates
from tcr.model.controls import Controls
from tcr.model.schedule import Schedule, last_orders, starting_from, tabulate
from tcr.model.spans import FEWEST_PIECES, cut_into, span_slices
from tcr.model.taps import listed_taps, with_angles_alone, with_turned_taps
from tcr.names import listed
from tcr.progress import OutOfTime, until
from tcr.repair.solver import LARGEST_STACK
from tcr.threads import single_threaded

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


class CutShort(OutOfTime):
    """The deadline came during a repair. `done` holds the spans that were finished before it."""

    def __init__(self, done: Certificates) -> None:
        super().__init__()
        self.done = done


def repair_hours(
    case: Case,
    belief: Belief,
    candidates: pd.DataFrame,
    loads: pd.DataFrame | None = None,
    *,
    timezone: str = "UTC",
    previous: pd.DataFrame | None = None,
    weather_ratings: WeatherRatings | None = None,
    progress: Callable[[int], None] | None = None,
    joined: bool = True,
    days_a_span: int | None = None,
    longest_span: int | None = None,
) -> Certificates:
    """Repair the hours of `candidates`, span by span. With storage or switches, each day starts from the one before.

    Args:
        case: the nominal grid and the rules of the repair.
        belief: the calibrated grid and its errors.
        candidates: the dispatch to repair, in long form.
        loads: the load of each bus and hour; by default the network's.
        timezone: where a day begins.
        previous: the published `last_orders` that the first ramps, the stores and the switches start from.
        weather_ratings: what the `ratings` table quotes.
        progress: called with the number of hours just finished.
        joined: whether ramps hold across midnight. If not, the caller must `mend_seams` itself.
        days_a_span: for a part of a run, the `span_days` of the whole.
        longest_span: the most intervals to repair at once, as `interruptible_span` gives it.
    """
    case = case.with_buses_of(belief.network)
    schedule = tabulate(case, candidates, loads, previous)
    turning = [line for line, taps in listed_taps(case).items() if taps.moves_impedance]

    def repaired(case: Case, progress: Callable[[int], None] | None) -> Certificates:
        return _repair(case, belief, schedule, timezone, weather_ratings, progress, joined, days_a_span, longest_span)

    if not turning:
        return repaired(case, progress)
    if not couplings_of(case) and not case.has_switches:
        try:
            actions = repaired(with_angles_alone(case), None).actions
        except CutShort:
            # Those hours only chose the taps, and are not secured with them.
            raise OutOfTime from None
        return repaired(with_turned_taps(case, actions), progress)
    held = repaired(case, progress)
    warning = (
        f"shifters: with ramps, storage or switches, no tap is taken that changes the impedance of {listed(turning)}"
    )
    return replace(held, warnings=(*held.warnings, warning))


def _repair(
    case: Case,
    belief: Belief,
    schedule: Schedule,
    timezone: str,
    weather_ratings: WeatherRatings | None,
    progress: Callable[[int], None] | None,
    joined: bool,
    days_a_span: int | None,
    longest_span: int | None,
) -> Certificates:
    days, repairs = span_slices(schedule.times, timezone), SpanRepairs(case, belief)
    if case.has_days_in_turn:
        in_turn: list[Certificates] = []
        for day in days:
            own = schedule[day]
            if in_turn:
                own = starting_from(case, own, last_orders(in_turn[-1].setpoints, in_turn[-1].actions))
            try:
                in_turn.append(certify(repairs, [own], weather_ratings, progress))
            except CutShort as cut:
                raise CutShort(Certificates.concat([*in_turn, cut.done])) from None
        return Certificates.concat(in_turn)
    if not (joined and case.has_seams and len(days) > 1):
        spans = span_slices(schedule.times, timezone, days_a_span or span_days(case, len(days)))
        spans = cut_into(spans, longest_span) if longest_span else spans
        return certify(repairs, (schedule[span] for span in spans), weather_ratings, progress)

    apart = {number: certify(repairs, [schedule[day]], weather_ratings, progress) for number, day in enumerate(days)}
    warnings = tuple(dict.fromkeys(warning for day in apart.values() for warning in day.warnings))

    def together(hours: slice) -> Certificates:
        return certify(repairs, [schedule[hours]], weather_ratings)

    mend_seams(case, schedule.times, days, apart, together, repairs.proofs)
    return replace(Certificates.concat(apart.values()), warnings=warnings)


def span_days(case: Case, days: int) -> int:
    """How many of a run's `days` to repair at once.

    On a small grid, setting a span up takes as long as repairing a day of it, so a span is as many days as one solver
    model holds. With outages, couplings or AC flows, a long span gathers rows that few hours need.
    """
    if case.physics != "linear" or case.contingencies or couplings_of(case) or case.settings.objective != "l1":
        return 1
    fitting = int(LARGEST_STACK * case.step_h / (24 * Controls(case).count))
    return max(min(fitting, days // FEWEST_PIECES), 1)


def interruptible_span(case: Case, intervals: int, days: int) -> int | None:
    """How many intervals to repair at once under a time limit, or None for whole days.

    A span that is cut short is lost, so a run of few days goes in smaller ones, unless something ties its hours.
    """
    if days >= FEWEST_PIECES or couplings_of(case) or case.has_switches:
        return None
    return max(intervals // FEWEST_PIECES, 1)


def certify(
    repairs: SpanRepairs,
    spans: Iterable[Schedule],
    weather_ratings: WeatherRatings | None = None,
    progress: Callable[[int], None] | None = None,
) -> Certificates:
    """Repair each span by itself. It starts cold, so its result is the same whichever others are asked with it."""
    with single_threaded():
        builder = CertificateBuilder(repairs, weather_ratings)
        for schedule in spans:
            try:
                outcome = repairs.compared(repairs.repair(schedule))
            except OutOfTime:
                raise CutShort(builder.certificates()) from None
            with until(math.inf):
                builder.add(outcome)
            if progress:
                progress(len(schedule.times))
        return builder.certificates()
