"""Whether the newest day that was due is in order, for a monitor to ask."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from tcr.store.failures import failures
from tcr.store.manifest import Manifest
from tcr.store.partial import partial_share
from tcr.store.schedules import Schedule
from tcr.store.store import Store
from tcr.store.uncertified import left_uncertified, uncertified_dates, uncertified_in_words
from tcr_flows.clock import DAY, day_after, deadline_of
from tcr_flows.terminal import FAULT, INFEASIBLE

# How long a run may take, after its start or its wait, before its day counts as missing.
GRACE = dt.timedelta(minutes=30)
_EVERY_DAY = re.compile(r"(\d+) (\d+) \* \* \*")


@dataclass(frozen=True)
class Status:
    """The exit code, a line that says why, and what to mend or do."""

    code: int
    verdict: str
    details: tuple[str, ...] = ()


def status_of(store: Store, schedule: Schedule, now: dt.datetime, date: dt.date | None = None) -> Status:
    """Of `date`, or of the newest day that was due."""
    study = schedule.study
    runs, failed = _runs_by_day(store, study), failures(store, study)
    if date is None and schedule.replays:
        date = max(runs, key=lambda day: (runs[day].sequence, day), default=None)
    tried = {*runs, *(day for each in failed for day in each.days)}
    tried |= {day for each in store.runs(study) for day in uncertified_dates(each)}
    date = date or _newest_due(schedule, now, tried)
    run, about = runs.get(date), f"{study} {date}"
    since = [each for each in failed if each.after >= (run.sequence if run else 0)]
    if blamed := [each for each in since if date in each.days or not each.dates or schedule.replays]:
        standing = [f"The certificates of run {run.run_id} still stand."] if run else []
        return Status(FAULT, f"{about}: failed, in run {blamed[-1].run_id}", (*blamed[-1].reasons, *standing))
    if cut_short := left_uncertified(store, study, date):
        details = dict.fromkeys([uncertified_in_words(cut_short), *store.to_act_on(cut_short)])
        return Status(FAULT, f"{about}: missing, left uncertified by run {cut_short.run_id}", tuple(details))
    if run is None:
        newest = f"The newest published day is {max(runs)}." if runs else "No day is published."
        return Status(FAULT, f"{about}: missing", (newest,))
    if run.days and (share := partial_share(store, run, date)):
        return Status(
            FAULT, f"{about}: missing, with only {share} published", ("Complete its files, and run it again.",)
        )
    if to_act_on := store.to_act_on(run):
        return Status(INFEASIBLE, f"{about}: needs action, in run {run.run_id}", tuple(to_act_on))
    return Status(0, f"{about}: published in run {run.run_id}, and needs nothing")


def _runs_by_day(store: Store, study: str) -> dict[dt.date, Manifest]:
    """A run that only rates lines stands for the day on which its ratings begin."""
    rating = [run for run in store.runs(study) if not run.days]
    starts = {
        dt.datetime.fromisoformat(run.first_time).astimezone(ZoneInfo(run.timezone)).date(): run for run in rating
    }
    return starts | store.days(study)


def _newest_due(schedule: Schedule, now: dt.datetime, tried: set[dt.date]) -> dt.date:
    """By the schedule. Tomorrow counts sooner if a run has already tried it."""
    tomorrow = day_after(now, schedule.timezone)
    if tomorrow in tried:
        return tomorrow
    wait_until = dt.time.fromisoformat(schedule.wait_until) if schedule.wait_until else None
    for start in _starts_before(schedule, now):
        if deadline_of(start, wait_until, schedule.timezone).astimezone(dt.UTC) + GRACE <= now:
            return day_after(start, schedule.timezone)
    return tomorrow - DAY


def _starts_before(schedule: Schedule, now: dt.datetime) -> list[dt.datetime]:
    """The schedule's recent runs, newest first."""
    zone = ZoneInfo(schedule.timezone)
    if daily := _EVERY_DAY.fullmatch(schedule.cron):
        today, time = now.astimezone(zone).date(), dt.time(int(daily[2]), int(daily[1]))
        return [dt.datetime.combine(today - back * DAY, time, zone) for back in range(3)]
    import asyncio

    from prefect.server.schemas.schedules import CronSchedule

    rule = CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
    # Prefect gives a limited number of dates, so a frequent rule is asked over a short span too.
    spans = (2 * GRACE, DAY, 35 * DAY)
    starts = {start for span in spans for start in asyncio.run(rule.get_dates(start=now - span, end=now))}
    return sorted(starts, reverse=True)
