"""Lets long work say how far it has come, and stop at a deadline. Unless a caller asks, it does neither."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

# Told what the work is doing and, if that is known, the share of it that is done.
Listener: TypeAlias = Callable[[str, float | None], None]

_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)
# In seconds since the epoch, which workers in other processes count too.
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed."""


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Work in this block raises `OutOfTime` at its first step after `moment`, which may be infinite."""
    token = _DEADLINE.set(moment)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def deadline() -> float:
    return _DEADLINE.get()


def seconds_left() -> float:
    """Raises `OutOfTime` if there are none."""
    left_s = deadline() - time.time()
    if left_s <= 0:
        raise OutOfTime
    return left_s


def report(doing: str, share: float | None = None) -> None:
    """Mark a step of long work, which stops here if its time is up."""
    seconds_left()
    if listener := _LISTENER.get():
        listener(doing, share)
