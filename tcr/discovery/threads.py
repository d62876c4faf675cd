"""Runs a stage on one thread, so that its result does not depend on the machine's cores."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from tcr.threads import single_threaded

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_one_thread(stage: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(stage)
    def pinned(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with single_threaded():
            return stage(*args, **kwargs)

    return pinned
