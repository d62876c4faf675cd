"""Local worker processes. They only compute, and load no Prefect: the process that waits for them reports."""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait


@contextmanager
def process_pool(workers: int) -> Iterator[tuple[ProcessPoolExecutor, Connection]]:
    """A pool, and its lifeline. The workers end at once when that is closed, so also when this process is killed."""
    watched_end, lifeline = multiprocessing.Pipe(duplex=False)
    spawning = multiprocessing.get_context("spawn")
    with watched_end, lifeline, ProcessPoolExecutor(workers, spawning, _end_with, (watched_end,)) as pool:
        yield pool, lifeline


def _end_with(watched_end: Connection) -> None:
    def watch() -> None:
        wait([watched_end])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
