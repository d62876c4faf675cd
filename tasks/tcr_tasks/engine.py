"""How the tasks of a run are carried out without Prefect: one after another, saying how far they have come."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from tcr.progress import listening

Item = TypeVar("Item")
Result = TypeVar("Result")

PROGRESS_EVERY_S = 3.0
LONGEST_SILENCE_S = 15.0


def _silent(line: str) -> None:
    """Say nothing."""


def progress_line(name: str, state: str) -> str:
    return f"  {name:<16}{state:>7}"


@contextmanager
def timed(name: str, say: Callable[[str], None]) -> Iterator[None]:
    """Say how long the block took, if it ends well."""
    began = time.perf_counter()
    yield
    say(progress_line(name, f"{time.perf_counter() - began:.1f} s"))


@dataclass
class Engine:
    """Runs everything in this process. `workers` is how many cores a task may use, and `echo` receives the progress."""

    workers: int = 1
    echo: Callable[[str], None] = _silent
    _last_progress: float = field(default_factory=time.monotonic, init=False)
    _shares: dict[str, float] = field(default_factory=dict, init=False)

    @property
    def serial(self) -> bool:
        """Whether `map` stays in this process."""
        return True

    @property
    def width(self) -> int:
        """How many items `map` should be given, at least."""
        return self.workers

    def say(self, line: str) -> None:
        self._last_progress = time.monotonic()
        self.echo(line)

    def step(self, name: str, work: Callable[[], Result], *, after: Sequence[str] = (), cached: bool = False) -> Result:
        """Carry out one task, which takes the results of the tasks named in `after`."""
        began = time.perf_counter()
        self._shares.pop(name, None)
        with self._ticking(name), listening(partial(self._tell, name)):
            result = self._carry_out(name, work, after, cached)
        self.say(progress_line(name, "cached" if cached else f"{time.perf_counter() - began:.1f} s"))
        return result

    def map(self, name: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results in order. `function` must be importable, and safe to repeat: a killed worker's items rerun."""
        results = []
        with self._ticking(name):
            for result in self._results(name, function, items):
                results.append(result)
                self.progress(name, len(results), len(items))
        return results

    def progress(self, name: str, done: int, total: int) -> None:
        """Of a task that counts its work."""
        self._tell(name, "", done / total)

    def _tell(self, name: str, doing: str, share: float | None) -> None:
        """Tell how far a task has come. Quick ones stay silent, and one that goes back over a part keeps its share."""
        self._shares[name] = max(self._shares.get(name, 0.0), share or 0.0)
        if time.monotonic() - self._last_progress >= PROGRESS_EVERY_S:
            self._show_progress(name, self._shares[name], doing)

    def _carry_out(self, name: str, work: Callable[[], Result], after: Sequence[str], cached: bool) -> Result:
        return work()

    def _results(self, name: str, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return map(function, items)

    def _show_progress(self, name: str, share: float, doing: str) -> None:
        self.say(f"{progress_line(name, f'{share:.0%}')}  {doing}".rstrip())

    @contextmanager
    def _ticking(self, name: str) -> Iterator[None]:
        """Break a long silence, for a task that cannot tell how far it has come."""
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
