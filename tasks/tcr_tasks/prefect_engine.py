"""Carries out each step as a Prefect task, and a `map` on a Dask cluster where one is given."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import UUID

from prefect import Task, get_client, get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
from prefect.context import FlowRunContext
from prefect.states import Completed

from tcr.errors import InputError, Problem
from tcr_tasks.engine import Engine, Item, Result

RECORDING_WAIT_S = 30.0
SCHEDULER_WAIT_S = 20.0

# A step's work and result stay out of Prefect's hands. It would walk through every table in them, and pickle the work,
# open connections and all, for each task that the step sends to Dask.
_WORK: ContextVar[Callable[[], None]] = ContextVar("work")


def _task(name: str, function: Callable[..., Any]) -> Task:
    # The store is the cache. Prefect's own keys a file by its path, and outlives a deleted result.
    return Task(function, name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)


@dataclass
class PrefectEngine(Engine):
    """For use inside a flow. As a context manager, it waits at the end until the server shows its tasks finished."""

    scheduler: str | None = None
    _started: int = field(default=0, init=False)
    _bars: dict[str, UUID] = field(default_factory=dict, init=False)
    _runner: Any = field(default=None, init=False)

    def __enter__(self) -> PrefectEngine:
        if self.scheduler:
            self._runner = _connect(self.scheduler)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._runner is not None:
            self._runner.__exit__(None, None, None)
        if kind is None or issubclass(kind, Exception):
            self._await_recording()

    @property
    def serial(self) -> bool:
        return super().serial and not self.scheduler

    @property
    def width(self) -> int:
        return max(1, sum(self._runner.client.nthreads().values())) if self.scheduler else self.workers

    def say(self, line: str) -> None:
        super().say(line)
        get_run_logger().info("%s", line.strip())

    def step(self, name: str, work: Callable[[], Result], *, cached: bool = False) -> Result:
        results = []
        self._started += 1
        token = _WORK.set(lambda: results.append(work()))
        try:
            _task(name, _step)(cached)
        finally:
            _WORK.reset(token)
        return results[0]

    def progress(self, name: str, done: int, total: int) -> None:
        super().progress(name, done, total)
        if done == total and name in self._bars:
            update_progress_artifact(self._bars[name], 100.0)

    def _show_progress(self, name: str, share: float) -> None:
        super()._show_progress(name, share)
        if name in self._bars:
            update_progress_artifact(self._bars[name], 100 * share)
        else:
            self._bars[name] = create_progress_artifact(100 * share, description=name)  # type: ignore[assignment]

    @contextmanager
    def _submitted(
        self, name: str, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[list[Callable[[], Result]]]:
        if not self.scheduler:
            with super()._submitted(name, function, items) as waits:
                yield waits
            return
        futures = [
            self._runner.submit(
                _task(f"{name} {position + 1} of {len(items)}", _call), {"work": partial(function, item)}
            )
            for position, item in enumerate(items)
        ]
        yield [partial(self._collect, future) for future in futures]

    def _collect(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            result = future.result()
        except KilledWorker as error:
            raise ChildProcessError("Dask workers keep dying on the same work; give them more memory") from error
        self._started += 1
        return result

    def _await_recording(self) -> None:
        """Task states travel as events, and a process that ends at once leaves them Running in the UI for ever."""
        context = FlowRunContext.get()
        assert context is not None
        assert context.flow_run is not None
        of_this_run = FlowRunFilter.model_validate({"id": {"any_": [context.flow_run.id]}})
        finished = TaskRunFilter.model_validate({"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}})
        deadline = time.monotonic() + RECORDING_WAIT_S
        with get_client(sync_client=True) as client:
            while self._started and not client.read_task_runs(
                flow_run_filter=of_this_run, task_run_filter=finished, offset=self._started - 1, limit=1
            ):
                if time.monotonic() > deadline:
                    self.say("The Prefect server has not yet recorded every task of this run.")
                    return
                time.sleep(0.1)


def _step(cached: bool) -> Any:
    _WORK.get()()
    return Completed(name="Cached") if cached else None


def _call(work: Callable[[], Result]) -> Result:
    return work()


def _connect(address: str) -> Any:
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
    return runner
