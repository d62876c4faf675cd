"""Chooses the Prefect server: the configured one, else the one that `tcr serve` started, else a temporary one."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tcr.errors import InputError, Problem
from tcr.store.files import replacing
from tcr.store.store import TRIALS, Store
from tcr_flows.abandoned import close_abandoned, watched
from tcr_flows.environment import PASSWORD, keep_quiet, prefect_home, share_password
from tcr_flows.terminal import mention
from tcr_tasks.engine import timed

API_URL = "PREFECT_API_URL"


@contextmanager
def announced(api_url: str, store: Path | None = None) -> Iterator[None]:
    """Let other `tcr` commands find the server at `api_url`, which shows the reports of `store`."""
    with replacing(_announcement()) as draft:
        draft.write_text(json.dumps({"api_url": api_url, "store": store and str(store.resolve())}))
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


def served_pages(api_url: str, store: Store, run_id: str) -> str | None:
    """The path under which the server at `api_url` has a run's pages, if it is that of `tcr serve` for this store."""
    try:
        served = json.loads(_announcement().read_text())
        is_this_server, root = served["api_url"] == api_url.rstrip("/"), Path(served["store"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    folder = {root: "", root / TRIALS: f"/{TRIALS}"}.get(store.root)
    return f"/tcr{folder}/runs/{run_id}" if is_this_server and folder is not None else None


def server_at_hand() -> str | None:
    """The API that the environment names, or that of `tcr serve`. Finding it takes no import of Prefect."""
    return os.environ.get(API_URL) or served_url()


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
    share_password()
    with ExitStack() as stack:
        url = server_at_hand()
        starting = None if url else stack.enter_context(TemporaryServer())
        meanwhile()
        from prefect.settings import PREFECT_API_URL, temporary_settings

        from tcr_tasks.prefect_api import flush_records

        if configured := configured_url():
            url = configured
        elif starting:
            mention("Starting a temporary Prefect server. With `tcr serve` up, runs start sooner and show in its UI.")
            with timed("server", mention):
                url = starting.wait_for_url()
        assert url is not None
        require_access(url)
        with temporary_settings({PREFECT_API_URL: url}), watched(url, starting.lifeline if starting else None):
            close_abandoned()
            try:
                yield url
            finally:
                flush_records()


def _announcement() -> Path:
    return prefect_home() / "tcr-serve.json"


def require_access(url: str) -> None:
    """Refuse a server that does not answer, or will not let us in. Its health check alone asks for no password."""
    import httpx
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

    at_once: Any = {PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 0}
    shown = re.sub(r"//[^/]*@", "//", url)
    try:
        with temporary_settings(at_once), get_client(sync_client=True) as client:
            client.api_version()
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError) as error:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
        if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
            api = get_current_settings().api
            how = "refuses the password or key that was given" if api.auth_string or api.key else "wants a password"
            cure = "Set it to the server's name:password. For Prefect Cloud, set PREFECT_API_KEY."
            raise InputError(Problem(PASSWORD, "", f"the Prefect server at {shown} {how}", cure)) from None
        why = f"status {status}" if status else str(error).replace(url, shown)
        what = f"the configured Prefect server at {shown} does not answer ({why})"
        cure = "Start it, or unset the address, and tcr starts its own."
        raise InputError(Problem(API_URL, "", what, cure)) from None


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
