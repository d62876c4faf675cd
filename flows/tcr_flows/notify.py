"""Sends a short message to the URLs under `[notify]`, with Apprise. A URL may hold a secret, so none is ever shown."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apprise import Apprise

    from tcr.io.study.running import Notify

MOST_LINES, LONGEST_LINE = 5, 600
# These log the address that they could not reach.
_LOGGERS = ("apprise", "urllib3", "requests")


def send(notify: Notify, title: str, lines: Sequence[str], ending: Sequence[str] = ()) -> list[str]:
    """Returns a warning for each message that was not sent, and never raises: the run's result matters more."""
    shown = [line if len(line) <= LONGEST_LINE else f"{line[:LONGEST_LINE]}..." for line in lines[:MOST_LINES]]
    if len(lines) > MOST_LINES:
        shown.append(f"And {len(lines) - MOST_LINES} more.")
    body = "\n".join([*shown, *ending])
    return _for_each_url(notify, lambda target: bool(target.notify(body, title, "warning", "text")))


def url_faults(notify: Notify) -> list[str]:
    """What can be told to be wrong without sending anything."""
    return _for_each_url(notify, lambda target: True)


def _for_each_url(notify: Notify, deliver: Callable[[Apprise], bool]) -> list[str]:
    urls, faults = [url.get_secret_value() for url in notify.urls], []
    if notify.urls_env:
        from_variable = re.split(r"\s+|,(?=[a-z0-9]+://)", os.environ.get(notify.urls_env, ""))
        urls += [url.rstrip(",") for url in from_variable if url]
        if not any(from_variable):
            faults.append(f"[notify]: the environment variable {notify.urls_env} is not set, so it reaches nobody.")
    for number, url in enumerate(urls, 1):
        if fault := _fault(url, deliver):
            faults.append(f"[notify]: URL number {number} {fault}.")
    return faults


def _fault(url: str, deliver: Callable[[Apprise], bool]) -> str:
    from apprise import Apprise

    with _unlogged():
        try:
            target = Apprise()
            if not target.add(url):
                return "is not one that Apprise knows"
            return "" if deliver(target) else "did not take the message"
        # A plug-in may raise anything, and its words may quote the URL.
        except Exception as error:
            return f"did not take the message ({type(error).__name__})"


@contextmanager
def _unlogged() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
