"""Carries out each step as a Prefect task, and shares a `map` among local processes or a Dask cluster."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import UUID

from prefect import Task, get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed, State
from prefect.task_runners import ThreadPoolTaskRunner

from tcr.errors import InputError
from tcr.progress import OutOfTime, deadline
from tcr_tasks.dask_cluster import connect
from tcr_tasks.engine import Engine, Item, Result
from tcr_tasks.prefect_api import await_recording
from tcr_tasks.process_pool import process_pool

POOL_RESTARTS = 2

# A step's work stays out of Prefect's hands. It would walk through every table in it, and pickle it, open connections
# and all, for each task that the step sends to a worker.
_WORK: ContextVar[Callable[[], bool]] = ContextVar("work")


def _task(name: str, function: Callable[..., Any]) -> Task:
    # The store is the cache. Prefect's own keys a file by its path, and outlives a deleted result.
    return Task(function, name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)


def _step(cached: bool, inputs: list[Any]) -> Any:
    if not _WORK.get()():
        return Failed(message="The run's log says why.")
    return Completed(name="Cached") if cached else None


def _call(work: Callable[[], Result]) -> Result:
    return work()


@dataclass
class PrefectEngine(Engine):
    """For use inside a flow. As a context manager, it waits at the end until the server shows its tasks finished.

    One that `is_followed` by another run need not wait if it ends well: the server records them in order.
    """

    scheduler: str | None = None
    is_followed: bool = False
    _finished: list[Any] = field(default_factory=list, init=False)
    _states: dict[str, State[Any]] = field(default_factory=dict, init=False)
    _bars: dict[str, UUID] = field(default_factory=dict, init=False)
    _dask: Any = field(default=None, init=False)

    def __enter__(self) -> PrefectEngine:
        if self.scheduler:
            self._dask = connect(self.scheduler)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._dask is not None:
            self._dask.__exit__(None, None, None)
        must_wait = not self.is_followed if kind is None else issubclass(kind, Exception)
        if must_wait and not await_recording(self._finished):
            self.say("The Prefect server has not yet recorded every task of this run.")

    @property
    def serial(self) -> bool:
        return self.workers == 1 and not self.scheduler

    @property
    def width(self) -> int:
        return max(1, sum(self._dask.client.nthreads().values())) if self.scheduler else self.workers

    def say(self, line: str) -> None:
        super().say(line)
        get_run_logger().info("%s", line.strip())

    def step(self, name: str, work: Callable[[], Result], *, after: Sequence[str] = (), cached: bool = False) -> Result:
        result = super().step(name, work, after=after, cached=cached)
        self._fill_bar(name)
        return result

    def map(self, name: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        results = super().map(name, function, items)
        self._fill_bar(name)
        return results

    def _fill_bar(self, name: str) -> None:
        """A task that the time limit cut short keeps the share that it last showed."""
        if name in self._bars and time.time() < deadline():
            update_progress_artifact(self._bars[name], 100.0, description=name)

    def _show_progress(self, name: str, share: float, doing: str) -> None:
        super()._show_progress(name, share, doing)
        words = f"{name}: {doing}" if doing else name
        if name in self._bars:
            update_progress_artifact(self._bars[name], 100 * share, description=words)
        else:
            self._bars[name] = create_progress_artifact(100 * share, description=words)  # type: ignore[assignment]

    def _carry_out(self, name: str, work: Callable[[], Result], after: Sequence[str], cached: bool) -> Result:
        """Prefect draws the run's graph from the results that a task is handed."""
        results, refusals = [], []

        def succeeds() -> bool:
            try:
                results.append(work())
            except (InputError, OutOfTime) as error:
                # Prefect would log it with a traceback and as a literal. The flow logs it once, in words.
                refusals.append(error)
            return not refusals

        token = _WORK.set(succeeds)
        try:
            state = _task(name, _step)(cached, [self._states[earlier] for earlier in after], return_state=True)
        finally:
            _WORK.reset(token)
        self._states[name] = state
        self._finished.append(state.state_details.task_run_id)
        if refusals:
            raise refusals[0]
        state.result()
        return results[0]

    def _results(self, name: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        work: dict[str, Callable[[], Result]] = {
            f"{name} {number} of {len(items)}": partial(function, item) for number, item in enumerate(items, 1)
        }
        if self.scheduler:
            return self._on_dask(work)
        if self.workers > 1 and len(items) > 1:
            return self._on_processes(work)
        return (self._carry_out(label, call, (), False) for label, call in work.items())

    def _on_dask(self, work: dict[str, Callable[[], Result]]) -> Iterator[Result]:
        """Dask itself hands a dead worker's work to another."""
        from distributed import KilledWorker

        try:
            for future in _submit(self._dask, work).values():
                yield future.result()
                self._finished.append(future.task_run_id)
        except KilledWorker as error:
            raise ChildProcessError("Dask workers keep dying on the same work; give them more memory") from error

    def _on_processes(self, work: dict[str, Callable[[], Result]]) -> Iterator[Result]:
        """One dead process breaks the whole pool, so a new pool takes the work that is left."""
        for _ in range(1 + POOL_RESTARTS):
            with suppress(BrokenExecutor):
                for label, result in self._on_one_pool(dict(work)):
                    del work[label]
                    yield result
                return
            self.say("A worker died. Its work starts again.")
        raise ChildProcessError("workers keep dying; if memory is short, use fewer of them")

    def _on_one_pool(self, work: dict[str, Callable[[], Result]]) -> Iterator[tuple[str, Result]]:
        """Each task is a thread that waits for a process, so that a worker's death is recorded as its failure."""
        workers = min(self.workers, len(work))
        with process_pool(workers) as (pool, lifeline), ThreadPoolTaskRunner[Any](workers) as threads:
            futures = _submit(threads, {label: partial(_in_pool, pool, call) for label, call in work.items()})
            try:
                for label, future in futures.items():
                    future.wait()
                    self._finished.append(future.task_run_id)
                    yield label, future.result()
            except BaseException:
                lifeline.close()
                raise


def _in_pool(pool: Executor, work: Callable[[], Result]) -> Result:
    return pool.submit(work).result()


def _submit(runner: Any, work: dict[str, Callable[[], Any]]) -> dict[str, Any]:
    return {label: runner.submit(_task(label, _call), {"work": call}) for label, call in work.items()}
