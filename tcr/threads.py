"""Keeps linear algebra on one thread."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small matrices lose more to waking threads than they gain, and the last bits must not depend on the cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
