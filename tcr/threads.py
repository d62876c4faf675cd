"""Keeps linear algebra on one thread."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[object]:
    """Small matrices lose more to waking threads than they gain, and the last bits must not depend on the cores."""
    return _controller().limit(limits=1, user_api="blas")
