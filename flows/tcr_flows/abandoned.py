"""Marks the runs of killed processes as Crashed. Prefect would show them as Running for ever.

A flow run leaves a mark and holds a lock beside it, which the system frees however the process ends. A command starts
a small watcher that outlives it and looks for freed locks. If the watcher dies too, the next command looks.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from tcr_flows.environment import prefect_home

if TYPE_CHECKING:
    from uuid import UUID

    from prefect.client.orchestration import PrefectClient

UNFINISHED = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}


@contextmanager
def under_way(flow_run: UUID) -> Iterator[None]:
    from filelock import FileLock

    mark = _marks() / str(flow_run)
    with FileLock(_lock_of(mark)):
        mark.touch()
        try:
            yield
        finally:
            _remove(mark)


@contextmanager
def watched(api_url: str, server_lifeline: IO[str] | None) -> Iterator[None]:
    """Have a watcher close this process's runs if it is killed. A temporary server lives until the watcher is done."""
    watcher = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"PREFECT_API_URL": api_url},
        stdin=subprocess.PIPE,
        stdout=server_lifeline or subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    with watcher:
        try:
            yield
        finally:
            watcher.kill()


def close_abandoned() -> None:
    if _abandoned():
        from prefect import get_client
        from prefect.utilities.asyncutils import run_coro_as_sync

        async def close() -> None:
            async with get_client() as client:
                await crash_abandoned(client)

        run_coro_as_sync(close())


async def crash_abandoned(client: PrefectClient) -> None:
    from prefect.client.schemas.filters import FlowRunFilter

    from tcr_tasks.prefect_api import every

    if marks := _abandoned():
        which = {"id": {"any_": list(marks)}}
        await crash(client, which, "Its process was killed.")
        # Runs that this server does not know are another server's.
        for run in await every(client.read_flow_runs, flow_run_filter=FlowRunFilter.model_validate(which)):
            _remove(marks[str(run.id)])


async def crash(client: PrefectClient, which: dict[str, Any], message: str) -> None:
    """Close the flow runs that the filter `which` finds unfinished, with their tasks and subflows."""
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
    from prefect.states import Crashed

    from tcr_tasks.prefect_api import every

    for task in await every(
        client.read_task_runs,
        flow_run_filter=FlowRunFilter.model_validate(which),
        task_run_filter=TaskRunFilter.model_validate({"state": UNFINISHED}),
    ):
        await client.set_task_run_state(task.id, Crashed(message=message), force=True)
    unfinished = FlowRunFilter.model_validate(which | {"state": UNFINISHED})
    for run in await every(client.read_flow_runs, flow_run_filter=unfinished):
        await crash(client, {"parent_flow_run_id": {"any_": [run.id]}}, message)
        await client.set_flow_run_state(run.id, Crashed(message=message), force=True)


def _marks() -> Path:
    return prefect_home() / "tcr-under-way"


def _lock_of(mark: Path) -> Path:
    return mark.with_suffix(".lock")


def _remove(mark: Path) -> None:
    with suppress(OSError):
        mark.unlink()
        _lock_of(mark).unlink()


def _abandoned() -> dict[str, Path]:
    from filelock import FileLock

    marks = {}
    for mark in _marks().glob("????????-????-????-????-????????????"):
        with suppress(OSError), FileLock(_lock_of(mark), timeout=0):
            marks[mark.name] = mark
    return marks


if __name__ == "__main__":
    sys.stdin.buffer.read()
    # Loading Prefect also gives the system time to free the killed process's locks.
    import prefect.client.orchestration  # noqa: F401

    close_abandoned()
