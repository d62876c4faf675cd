"""A Prefect server on loopback, on the database in Prefect's home. It prints its address, and ends with its input."""

from __future__ import annotations

import gc
import os
import socket
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Receive, Scope, Send

LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")


def main() -> None:
    """The server of `tcr serve`, with UI and scheduler, given the number of a listening socket and the store."""
    from tcr_flows.environment import prefect_home

    # Prefect would unpack its UI into site-packages.
    os.environ.setdefault("PREFECT_SERVER_UI_STATIC_DIRECTORY", str(prefect_home().absolute() / "tcr-ui"))
    os.environ.setdefault("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
    # Without a host, the UI also works through a tunnel on another port.
    os.environ["PREFECT_SERVER_UI_API_URL"] = "/api"
    # Standard error is the server's log.
    os.environ.pop("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", None)
    host(socket.socket(fileno=int(sys.argv[1])), ephemeral=False, store=Path(sys.argv[2]))


def host(listener: socket.socket, *, ephemeral: bool, store: Path | None = None) -> NoReturn:
    migrating = threading.Lock()
    threading.Thread(target=_end_with_input, args=(migrating,), daemon=True).start()
    address_pipe, sys.stdout = sys.stdout, sys.stderr
    # Collecting garbage among the many objects that imports make only slows the start.
    gc.disable()
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    from tcr_flows.environment import prefect_home
    from tcr_flows.serve_pages import patient, with_run_pages

    # asyncio does this only for sockets of its own making. Without it every answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    app = patient(create_app(ephemeral=ephemeral))
    if store:
        password = get_current_settings().server.api.auth_string
        app = with_run_pages(app, store, password.get_secret_value() if password else None)
    server = uvicorn.Server(uvicorn.Config(own_pages_only(app), log_level="error"))
    serving = threading.Thread(target=server.run, args=([listener],), daemon=True)
    # Two servers that create the same database at once both fail.
    with FileLock(prefect_home() / "tcr-database.lock"), migrating:
        serving.start()
        while serving.is_alive() and not server.started:
            time.sleep(0.02)
    gc.freeze()
    gc.enable()
    if server.started:
        print(f"http://127.0.0.1:{listener.getsockname()[1]}/api", file=address_pipe, flush=True)
        serving.join()
    os._exit(1)


def own_pages_only(app: ASGIApp) -> ASGIApp:
    """Refuse other sites' pages. Loopback does not keep them out, since the browser that shows them is local too."""
    from starlette.requests import HTTPConnection
    from starlette.responses import PlainTextResponse

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            request = HTTPConnection(scope)
            own = f"http://{request.headers.get('host')}"
            if request.url.hostname not in LOOPBACK_NAMES or request.headers.get("origin", own) != own:
                return await PlainTextResponse("This server answers only its own pages.", 403)(scope, receive, send)
        return await app(scope, receive, send)

    return guarded


def _end_with_input(migrating: threading.Lock) -> None:
    os.read(sys.stdin.fileno(), 1)
    # Prefect's own shutdown can hang. Outside a migration, the database is safe at any moment.
    with migrating:
        os._exit(0)


if __name__ == "__main__":
    main()
