"""What `tcr serve` adds to Prefect's server: each run's report and Data Docs, and patience with a busy database."""

from __future__ import annotations

import asyncio
import base64
import hmac
import re
import sys
from pathlib import Path

from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tcr.store.store import TRIALS, Store
from tcr.store.writing import MEMOS

_PAGE = re.compile(
    rf"/tcr/(?P<trial>{TRIALS}/)?runs/(?P<run>[\w-]+)/(?:report\.html|data-docs/(?P<docs>\w[\w.-]*\.html))"
)
# In a sandbox, a page has an origin of its own and cannot reach the API.
_HEADERS = {"Content-Security-Policy": "sandbox allow-scripts", "X-Content-Type-Options": "nosniff"}
BUSY = 503
# Half a minute in all.
BUSY_PAUSES_S = (0.05, 0.1, 0.2, *[0.5] * 60)


def with_run_pages(app: ASGIApp, store: Path, password: str | None) -> ASGIApp:
    """`password` is the server's "name:password", if it has one."""
    writing_docs = asyncio.Lock()

    async def page(request: Request) -> Response:
        if password and not _knows(request, password):
            return PlainTextResponse("Give the server's password.", 401, {"WWW-Authenticate": 'Basic realm="tcr"'})
        if not (asked := _PAGE.fullmatch(request.scope["path"])):
            return PlainTextResponse("There is no such page.", 404)
        opened, run_id = Store(store / TRIALS if asked["trial"] else store), asked["run"]
        path = opened.report_path(run_id)
        if asked["docs"]:
            path = opened.root / MEMOS / "data-docs" / run_id / asked["docs"]
            async with writing_docs:
                if opened.run_folder(run_id).is_dir() and not path.with_name("index.html").exists():
                    await _write_data_docs(opened, run_id, path.parent)
        if not path.is_file():
            return PlainTextResponse("The store has no such page for this run.", 404)
        return FileResponse(path, headers=_HEADERS)

    async def routed(scope: Scope, receive: Receive, send: Send) -> None:
        is_ours = scope["type"] == "http" and scope["path"].startswith("/tcr/")
        answer = await page(Request(scope)) if is_ours else app
        await answer(scope, receive, send)

    return routed


def _knows(request: Request, password: str) -> bool:
    expected = b"Basic " + base64.b64encode(password.encode())
    return hmac.compare_digest(request.headers.get("authorization", "").encode("latin-1"), expected)


async def _write_data_docs(store: Store, run_id: str, folder: Path) -> None:
    """In a process of its own, so that the server neither stalls nor grows by Great Expectations."""
    options = f"--store={store.root}", f"--run={run_id}", f"--out={folder}"
    command = sys.executable, "-P", "-m", "tcr_flows", "data-docs", *options
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, stdout=sys.stderr)
    await process.wait()


def patient(app: ASGIApp) -> ASGIApp:
    """Repeat a request that found the database busy, as Prefect's Python client does and its UI does not.

    On SQLite, a transaction that reads and then writes fails at once if another wrote in between, whatever the lock's
    time-out. A run under way writes logs and events all the time. Prefect rolls the transaction back and answers 503.
    """

    async def repeating(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        body = await Request(scope, receive).body()
        for pause_s in BUSY_PAUSES_S:
            if await _answered(app, scope, _replaying(body, receive), send):
                return None
            print(f"The database is busy. Repeating {scope['method']} {scope['path']!r}.", file=sys.stderr)
            await asyncio.sleep(pause_s)
        return await app(scope, _replaying(body, receive), send)

    return repeating


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


async def _answered(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> bool:
    """Pass the answer on, unless it says that the database is busy."""
    is_busy = False

    async def unless_busy(message: Message) -> None:
        nonlocal is_busy
        if message["type"] == "http.response.start":
            is_busy = message["status"] == BUSY
        if not is_busy:
            await send(message)

    try:
        await app(dict(scope), receive, unless_busy)
    except Exception:
        # Starlette answers, and then raises the error again for the server's log.
        if not is_busy:
            raise
    return not is_busy
