"""How the steps of a run are carried out without Prefect: one after another, or over local processes."""

from __future__ import annotations

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

POOL_RESTARTS = 2
PROGRESS_EVERY_S = 3.0
LONGEST_SILENCE_S = 15.0


def _silent(line: str) -> None:
    """Say nothing."""


def progress_line(name: str, state: str) -> str:
    return f"  {name:<14}{state:>7}"


@contextmanager
def timed(name: str, say: Callable[[str], None]) -> Iterator[None]:
    """Say how long the block took, if it ends well."""
    began = time.perf_counter()
    yield
    say(progress_line(name, f"{time.perf_counter() - began:.1f} s"))


@dataclass
class Engine:
    """Runs steps in this process, and a `map` in `workers` processes. `echo` receives a line of progress at a time."""

    workers: int = 1
    echo: Callable[[str], None] = _silent
    _last_progress: float = field(default_factory=time.monotonic, init=False)

    @property
    def serial(self) -> bool:
        """Whether `map` stays in this process."""
        return self.workers == 1

    @property
    def width(self) -> int:
        """How many items `map` works on at once."""
        return self.workers

    def say(self, line: str) -> None:
        self._last_progress = time.monotonic()
        self.echo(line)

    def step(self, name: str, work: Callable[[], Result], *, cached: bool = False) -> Result:
        """Carry out one named step of a run."""
        return work()

    def timed_step(self, name: str, work: Callable[[], Result]) -> Result:
        with timed(name, self.say), self.ticking(name):
            return self.step(name, work)

    @contextmanager
    def ticking(self, name: str) -> Iterator[None]:
        """Break a long silence, for a step that cannot tell how far it has come."""
        began, finished = time.monotonic(), threading.Event()

        def tick() -> None:
            while not finished.wait(LONGEST_SILENCE_S / 10):
                if (now := time.monotonic()) - self._last_progress >= LONGEST_SILENCE_S:
                    self._last_progress = now
                    self.echo(progress_line(name, f"running for {now - began:.0f} s"))

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()

    def progress(self, name: str, done: int, total: int) -> None:
        """Tell how far a step has come. Quick steps stay silent."""
        if time.monotonic() - self._last_progress >= PROGRESS_EVERY_S:
            self._show_progress(name, done / total)

    def _show_progress(self, name: str, share: float) -> None:
        self.say(progress_line(name, f"{share:.0%}"))

    def map(self, name: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results in order. `function` must be importable, and safe to repeat: a killed worker's items rerun."""
        results = []
        with self.ticking(name), self._submitted(name, function, items) as waits:
            for wait_for_result in waits:
                results.append(wait_for_result())
                self.progress(name, len(results), len(items))
        return results

    @contextmanager
    def _submitted(
        self, name: str, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[list[Callable[[], Result]]]:
        """For each item, a call that waits for its result."""
        names = [f"{name} {position + 1} of {len(items)}" for position in range(len(items))]
        if self.workers == 1 or len(items) < 2:
            yield [partial(self.step, label, partial(function, item)) for label, item in zip(names, items, strict=True)]
            return
        pool = _Pool(min(self.workers, len(items)), function, items, self.say)
        try:
            yield [partial(self.step, label, partial(pool.result, position)) for position, label in enumerate(names)]
            pool.finish()
        finally:
            pool.close()


class _Pool:
    """Local processes that are started afresh, with the unfinished items, when one of them dies."""

    def __init__(
        self, workers: int, function: Callable[[Any], Any], items: Sequence[Any], say: Callable[[str], None]
    ) -> None:
        self._workers, self._function, self._items, self._say = workers, function, items, say
        self._futures: dict[int, Future[Any]] = {}
        self._restarts = 0
        self._start()

    def _start(self) -> None:
        # A forked worker would inherit the store's lock and Prefect's threads.
        context = multiprocessing.get_context("spawn")
        self._lifeline, self._held_end = context.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(self._workers, context, _end_with, (self._lifeline,))
        for position, item in enumerate(self._items):
            if position not in self._futures or self._futures[position].exception():
                self._futures[position] = self._executor.submit(self._function, item)

    def result(self, position: int) -> Any:
        while True:
            try:
                return self._futures[position].result()
            except BrokenProcessPool as error:
                if self._restarts == POOL_RESTARTS:
                    raise ChildProcessError("workers keep dying; if memory is short, use fewer of them") from error
            self._say("A worker died. Its work starts again.")
            self._restarts += 1
            self.close()
            self._start()

    def finish(self) -> None:
        """Let the idle workers end by themselves. Cut off, they would leave semaphores that Python warns of."""
        self._executor.shutdown()

    def close(self) -> None:
        self._held_end.close()
        self._executor.shutdown()
        self._lifeline.close()


def _end_with(lifeline: Any) -> None:
    """End this worker at once when the pool closes, or when the process that owns it is killed."""

    def watch() -> None:
        wait([lifeline])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
