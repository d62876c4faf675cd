"""The deployments of `tcr serve`: for each study a scheduled daily run, and a backfill to start by hand."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from prefect import Flow, get_client
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import DeploymentUpdate
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.deployments.runner import EntrypointType
from prefect.runner import Runner
from prefect.schedules import Cron

from tcr.errors import InputError
from tcr.store.continuity import MISSED_LOOKBACK, backfill_command, date_ranges, days_between, missed_days
from tcr.store.partial import whole_days
from tcr.store.store import Store
from tcr_flows import telling
from tcr_flows.abandoned import crash, crash_abandoned
from tcr_flows.backfill import backfill
from tcr_flows.clock import day_after
from tcr_flows.daily import daily
from tcr_flows.request import subject_of
from tcr_flows.serve_plan import Plan, Served
from tcr_flows.summary import summarise
from tcr_flows.terminal import complain, mention, say
from tcr_flows.wording import reasons
from tcr_tasks.artifacts import slug
from tcr_tasks.prefect_api import every

TAG = "tcr-serve"
DAILY = (
    "Repairs and certifies the next day. For another day, start a custom run and set **date**. "
    "The report is in the run's **Artifacts** tab."
)
BACKFILL = "One daily run for each day from **first** to **last**. Start it as a custom run."


async def deploy(runner_of: Mapping[str, Runner], plan: Plan) -> list[str]:
    """Create or update the deployments. Returns what to tell the user of each study's schedule."""
    lines: list[str] = []
    served: list[UUID] = []
    async with get_client() as client:
        for study in plan.studies:
            runner = runner_of[study.name]
            parameters = {"study": str(study.path), "store": str(plan.store), "workers": plan.workers}
            # A run started by hand with no date must not replace every published day.
            scheduled = parameters | {"next_day": True}
            served += [
                await _add(runner, backfill, study, BACKFILL, parameters | {"missing_only": True}),
                await _add(runner, daily, study, DAILY, scheduled, schedule=Cron(plan.cron, timezone=study.timezone)),
            ]
            for deployment in served[-2:]:
                await _simplify_form(client, deployment)
            due = await _due_times(client, served[-1], parameters)
            lines += outlook(study, plan.store, due, dt.datetime.now(dt.UTC))
        await _clear_up(client, served, plan)
    return lines


def outlook(study: Served, store: Path, due: Sequence[dt.datetime], now: dt.datetime) -> Iterator[str]:
    """The next run, the late ones, and the days that no run will repair. `due` is when the scheduled runs are."""
    late = sorted({day_after(time, study.timezone) for time in due if time <= now})
    if coming := min((time for time in due if time > now), default=None):
        when = f"{coming.astimezone(ZoneInfo(study.timezone)):%Y-%m-%d %H:%M} ({study.timezone})"
        day = "a day of its candidates" if study.replays else day_after(coming, study.timezone)
        yield f"{study.name}: the next run is at {when}, for {day}."
    else:
        yield f"{study.name}: no run is scheduled. Switch its schedule on in the UI."
    if study.replays:
        return
    if late:
        yield f"  Late runs start now, for {date_ranges(late)}."
    first = day_after(coming or now, study.timezone)
    published = _published(store, study, first - MISSED_LOOKBACK)
    if published and max(published) < first - MISSED_LOOKBACK:
        yield f"  Its last certificates are for {max(published)}. A scheduled run needs the next day's candidates."
    elif missed := [day for day in missed_days(published, first) if day not in late]:
        yield f"  Missed days, with no certificates: {date_ranges(missed)}. Fill them with"
        yield f"    {backfill_command(study.path, store, missed)}"


def deployment_name(study: str) -> str:
    """Prefect refuses some signs in a name, and puts it in addresses."""
    return study if re.fullmatch(r"[\w -]+", study) else slug(study)


def _published(store: Path, study: Served, since: dt.date) -> list[dt.date]:
    try:
        return whole_days(Store.open(store), study.name, since)
    except InputError:
        return []


async def _add(
    runner: Runner, flow: Flow[..., Any], study: Served, description: str, parameters: dict[str, Any], **more: Any
) -> UUID:
    return await runner.aadd_flow(
        flow.with_options(
            on_completion=[_tell_result], on_failure=[_tell_failure], on_crashed=[_tell_failure, _tell_crash]
        ),
        name=deployment_name(study.name),
        description=description,
        parameters=parameters,
        tags=[TAG],
        entrypoint_type=EntrypointType.MODULE_PATH,
        **more,
    )


async def _simplify_form(client: PrefectClient, deployment: UUID) -> None:
    """The UI hides a parameter that may be None behind a choice of type. Left empty, a plain field is None too."""
    schema = (await client.read_deployment(deployment)).parameter_openapi_schema or {}
    for field in schema["properties"].values():
        match field:
            case {"anyOf": [kind, {"type": "null"}], "default": None}:
                del field["anyOf"], field["default"]
                field.update(kind)
    await client.update_deployment(deployment, DeploymentUpdate(parameter_openapi_schema=schema))


def _tell_result(flow: Flow[..., Any], run: FlowRun, state: State) -> None:
    result = state.result()
    if published := result if isinstance(result, list) else [result]:
        say(*summarise(published, Store.open(published[-1].store), None), "")
    else:
        say(f"{flow.name}: nothing was run, as every day already has certificates.")


def _tell_failure(flow: Flow[..., Any], run: FlowRun, state: State) -> None:
    complain(*(f"{flow.name} {state.name}: {line}" for line in (state.message or "").splitlines()))


def _tell_crash(flow: Flow[..., Any], run: FlowRun, state: State) -> None:
    """A process that was killed, as for lack of memory, could tell nobody."""
    given = run.parameters
    asked = (given.get(name) for name in ("method", "risk"))
    subject = subject_of(given["study"], given["store"], *asked, trial=given.get("trial", False), from_form=True)
    days = [dt.date.fromisoformat(str(given[name])) for name in ("date", "first", "last") if given.get(name)]
    if not days and given.get("next_day") and run.expected_start_time:
        days = [day_after(run.expected_start_time, subject.study.timezone)]
    subject = replace(subject, dates=days_between(days[0], days[-1]) if days else [])
    error = ChildProcessError(f"the run crashed. {state.message} Run it again")
    telling.record(subject, error)
    telling.send(subject, "failed", reasons(error), (), mention)


async def _due_times(client: PrefectClient, deployment: UUID, parameters: dict[str, Any]) -> list[dt.datetime]:
    """When the scheduled runs are due. Those from before a restart get the study's present place and store."""
    await client.request("POST", "/deployments/{id}/schedule", path_params={"id": deployment})
    waiting = {"deployment_id": {"any_": [deployment]}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    runs = await every(client.read_flow_runs, flow_run_filter=FlowRunFilter.model_validate(waiting))
    runs = [run for run in runs if run.created_by and run.created_by.type == "SCHEDULE"]
    for run in runs:
        if run.parameters != (present := run.parameters | parameters):
            await client.update_flow_run(run.id, parameters=present)
    return [run.expected_start_time for run in runs if run.expected_start_time]


async def _clear_up(client: PrefectClient, served: list[UUID], plan: Plan) -> None:
    """Switch off the studies that are no longer served, and close the runs that an earlier `tcr serve` died with."""
    tagged = DeploymentFilter.model_validate({"tags": {"all_": [TAG]}})
    ours = await every(client.read_deployments, deployment_filter=tagged)
    for deployment in ours:
        # On a shared server, another store's studies are someone else's to serve.
        is_of_this_store = deployment.parameters.get("store") == str(plan.store)
        if deployment.id not in served and (plan.own or is_of_this_store):
            await client.pause_deployment(deployment.id)
            for schedule in deployment.schedules:
                await client.update_deployment_schedule(deployment.id, schedule.id, active=False)
    if plan.own:
        await crash(client, {"deployment_id": {"any_": [each.id for each in ours]}}, "tcr serve ended during this run.")
        await crash_abandoned(client)
