"""Talking to the Prefect server within the limits that a hosted one sets."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar
from uuid import UUID

from prefect.client.schemas.filters import TaskRunFilter
from prefect.context import FlowRunContext
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogHandler

Record = TypeVar("Record")

# A server gives at most this many records in one answer, and cuts a longer list short without a word.
PAGE = 200
# Prefect Cloud allows some hundreds of requests a minute, for all of an account's runs together.
POLL_S = 0.5
RECORDING_WAIT_S = 30.0


def flow_context() -> Any:
    """The context of the flow run that this is called in."""
    context = FlowRunContext.get()
    assert context is not None
    return context


def flush_records() -> None:
    """Send this process's last logs and events, and close the connections that carry them."""
    APILogHandler().flush()
    EventsWorker.drain_all(timeout=10)


async def every(read: Callable[..., Awaitable[Sequence[Record]]], **query: Any) -> list[Record]:
    """All the records that a client's `read_...` method finds, page by page."""
    records: list[Record] = []
    while True:
        page = await read(**query, limit=PAGE, offset=len(records))
        records += page
        if len(page) < PAGE:
            return records


def await_recording(task_runs: Sequence[UUID]) -> bool:
    """Wait until the server shows these tasks as ended, and say whether it came to that.

    Task states travel as events, and a temporary server that ends too soon leaves them Running in the UI for ever.
    """
    client, waiting = flow_context().client, list(task_runs)
    deadline = time.monotonic() + RECORDING_WAIT_S
    while waiting:
        asked = waiting[-PAGE:]
        ended = {"id": {"any_": asked}, "state": {"type": {"any_": ["COMPLETED", "FAILED"]}}}
        last_of_them = client.read_task_runs(task_run_filter=TaskRunFilter.model_validate(ended), offset=len(asked) - 1)
        if last_of_them:
            del waiting[-PAGE:]
        elif time.monotonic() > deadline:
            return False
        else:
            time.sleep(POLL_S)
    return True
