"""Joins a Dask cluster through Prefect's task runner for it."""

from __future__ import annotations

import asyncio
from typing import Any

from tcr.errors import InputError, Problem
from tcr_tasks.prefect_api import flow_context, flush_records

SCHEDULER_WAIT_S = 20.0


def connect(address: str) -> Any:
    """An entered `DaskTaskRunner` whose cluster has at least one worker."""
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        cure = "Install it with `pip install 'tcr-grid[dask]'`."
        raise InputError(Problem("--scheduler", "", "this needs prefect-dask", cure)) from None
    runner = DaskTaskRunner(address=address, client_kwargs={"timeout": SCHEDULER_WAIT_S}).__enter__()
    try:
        runner.client.wait_for_workers(1, timeout=SCHEDULER_WAIT_S)
    except (OSError, ValueError) as error:
        runner.__exit__(None, None, None)
        what = f"no Dask scheduler with a worker answers at {address} ({error})"
        raise InputError(Problem("--scheduler", "", what, "Start them, or correct the address.")) from None
    # A worker that cannot run this fails again on its first work, with a message of its own.
    runner.client.run(_follow_server, str(flow_context().client.api_url), on_error="ignore")
    return runner


async def _follow_server(api_url: str, dask_worker: Any) -> None:
    """A worker outlives a run's temporary server, and Prefect would go on sending it the next runs' events."""
    if getattr(dask_worker, "tcr_api_url", api_url) != api_url:
        await asyncio.to_thread(flush_records)
    dask_worker.tcr_api_url = api_url
