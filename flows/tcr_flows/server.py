"""Chooses the Prefect server: the configured one, else the one that `tcr serve` started, else a temporary one."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tcr.errors import InputError, Problem
from tcr.store.files import replacing
from tcr_flows.abandoned import close_abandoned, watched
from tcr_flows.environment import keep_quiet, prefect_home
from tcr_flows.terminal import mention
from tcr_tasks.engine import timed

API_URL = "PREFECT_API_URL"


@contextmanager
def announced(api_url: str) -> Iterator[None]:
    """Let other `tcr` commands find the server at `api_url`."""
    with replacing(_announcement()) as draft:
        draft.write_text(json.dumps({"api_url": api_url}))
    try:
        yield
    finally:
        _announcement().unlink(missing_ok=True)


def served_url() -> str | None:
    """The API of the server that `tcr serve` started, if it is up."""
    try:
        url = json.loads(_announcement().read_text())["api_url"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return url if answers(url) else None


def configured_url() -> str | None:
    """The API that the environment or a Prefect profile names."""
    from prefect.settings import get_current_settings

    return os.environ.get(API_URL) or get_current_settings().api.url


def answers(api_url: str) -> bool:
    import httpx

    try:
        return httpx.get(f"{api_url}/health", timeout=10, trust_env=False).json() is True
    except (httpx.HTTPError, httpx.InvalidURL, ValueError):
        return False


@contextmanager
def prefect_server(meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Send the flows of this block to a server, and give its API's address.

    A temporary server takes seconds to start. Prefect's import and the work in `meanwhile` use that wait.
    """
    keep_quiet()
    with ExitStack() as stack:
        url = os.environ.get(API_URL) or served_url()
        starting = None if url else stack.enter_context(TemporaryServer())
        meanwhile()
        from prefect.settings import PREFECT_API_URL, temporary_settings

        from tcr_tasks.prefect_api import flush_records

        if configured := configured_url():
            url = _reachable(configured)
        elif starting:
            mention("Starting a temporary Prefect server. With `tcr serve` up, runs start sooner and show in its UI.")
            with timed("server", mention):
                url = starting.wait_for_url()
        assert url is not None
        with temporary_settings({PREFECT_API_URL: url}), watched(url, starting.lifeline if starting else None):
            close_abandoned()
            try:
                yield url
            finally:
                flush_records()


def _announcement() -> Path:
    return prefect_home() / "tcr-serve.json"


def _reachable(url: str) -> str:
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    with temporary_settings({PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 0}):
        try:
            with get_client(sync_client=True) as client:
                fault = client.api_healthcheck()
        except ValueError as error:
            fault = error
    if fault:
        what = f"the configured Prefect server at {url} does not answer ({fault})"
        raise InputError(Problem(API_URL, "", what, "Start it, or unset the address, and tcr starts its own."))
    return url


class TemporaryServer:
    """A server that ends when its `lifeline` closes, so also when this process is killed."""

    def __enter__(self) -> TemporaryServer:
        self._log = prefect_home() / "tcr-temporary-server.log"
        self._log.parent.mkdir(parents=True, exist_ok=True)
        # -P keeps the user's folder off the import path. A session of its own keeps Ctrl-C away from a migration.
        command = [sys.executable, "-P", "-m", "tcr_flows.temporary_server"]
        with self._log.open("w") as errors:
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True, start_new_session=True
            )
        self.lifeline = self._process.stdin
        return self

    def __exit__(self, *details: Any) -> None:
        self._process.__exit__(*details)

    def wait_for_url(self) -> str:
        assert self._process.stdout is not None
        if not (url := self._process.stdout.readline().strip()):
            raise ChildProcessError(f"the temporary Prefect server did not start; see {self._log}")
        return url
