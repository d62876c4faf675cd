"""Starts and watches the processes behind `tcr serve`: a Prefect server, and a runner that starts the flow runs.

Each ends when its standard input closes, so neither outlives this process, however that ends.
"""

from __future__ import annotations

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tcr.errors import InputError, Missing, Problem
from tcr.io.study.study_file import outline_of
from tcr.store.schedules import record_schedule
from tcr.store.writing import existing_or_new
from tcr_flows.environment import keep_quiet, prefect_home, share_password
from tcr_flows.request import read_request
from tcr_flows.serve_plan import Plan, Served, schedule_of
from tcr_flows.server import announced, configured_url, prefect_server, served_url
from tcr_flows.terminal import mention

DEFAULT_PORT = 4200


def serve_studies(paths: Sequence[Path], cron: str, port: int | None, store: Path, workers: int) -> None:
    """Serve until SIGINT or SIGTERM."""
    if os.name != "posix":
        raise InputError(Problem("tcr serve", "", "it needs Linux or macOS", "Schedule `tcr run --next-day` instead."))
    keep_quiet()
    share_password()
    studies = _read_studies(paths, store)
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        # Caught inside the stack, since a Popen that sees an interrupt no longer waits for its process.
        try:
            stack.enter_context(_only_serve())
            url, runner, server = _start_both(stack, port, store)
            for study in studies:
                record_schedule(existing_or_new(store), schedule_of(outline_of(study.path), cron))
            plan = Plan(studies=studies, cron=cron, store=store.absolute(), workers=workers, api=url, own=bool(server))
            print(plan.model_dump_json(), file=runner.stdin, flush=True)
            _watch(runner, server)
        except KeyboardInterrupt:
            mention("Stopping.")


def _start_both(
    stack: ExitStack, port: int | None, store: Path
) -> tuple[str, subprocess.Popen[str], subprocess.Popen[str] | None]:
    """The API's address, the runner, and the server unless one is configured."""
    if configured := configured_url():
        if port is not None:
            what = f"no server is started, because the one at {configured} is configured"
            raise InputError(Problem("--port", "", what, "Leave out --port, or unset PREFECT_API_URL."))
        return stack.enter_context(prefect_server()), stack.enter_context(_runner()), None
    server = stack.enter_context(_server(DEFAULT_PORT if port is None else port, store))
    runner = stack.enter_context(_runner(server))
    url = _await_url(server)
    stack.enter_context(announced(url, store))
    return url, runner, server


def _read_studies(paths: Sequence[Path], store: Path) -> list[Served]:
    studies: dict[str, Served] = {}
    problems: list[Problem] = []
    for path in paths:
        read = outline_of(path)
        try:
            read_request(str(path), str(store), None, None, None)
        except InputError as error:
            # A study that waits for its files can be served before the first of them has come.
            may_lack_files = read.schedule.wait_until is not None
            if not (may_lack_files and all(isinstance(problem, Missing) for problem in error.problems)):
                problems += error.problems
                continue
            for problem in error.problems:
                mention(f"warning: {problem}")
        waits, replays = read.schedule.wait_until is not None, read.schedule.replay
        served = Served(name=read.name, path=read.path, timezone=read.timezone, waits=waits, replays=replays)
        first = studies.setdefault(read.name, served)
        if not first.path.samefile(read.path):
            what = f"{first.path} is also named {read.name!r}, and one would replace the other's certificates"
            problems.append(Problem(str(read.path), "key name", what, "Give each study its own name."))
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return list(studies.values())


@contextmanager
def _only_serve() -> Iterator[None]:
    """Two servers on one database would both schedule, and `tcr run` could find only one."""
    try:
        held = FileLock(prefect_home() / "tcr-serve.lock").acquire(timeout=0)
    except Timeout:
        where = f", at {url.removesuffix('/api')}" if (url := served_url()) else ""
        cure = "Stop it and give one `tcr serve` all the studies, or set PREFECT_HOME to another folder."
        raise InputError(Problem(str(prefect_home()), "", f"`tcr serve` is already running{where}", cure)) from None
    with held:
        yield


@contextmanager
def _server(port: int, store: Path) -> Iterator[subprocess.Popen[str]]:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        what = f"port {port} is in use" if error.errno == errno.EADDRINUSE else f"port {port} is not open to this user"
        cure = "Choose another with --port, or set PREFECT_API_URL to use a Prefect server that is already up."
        raise InputError(Problem("--port", "", what, cure)) from None
    with listener, _server_log().open("w") as log:
        number = listener.fileno()
        process = _start(
            "serve_api",
            str(number),
            str(store.resolve()),
            pass_fds=[number],
            stdout=subprocess.PIPE,
            stderr=log.fileno(),
        )
    with process:
        yield process


@contextmanager
def _runner(server: subprocess.Popen[str] | None = None) -> Iterator[subprocess.Popen[str]]:
    # While the runner holds the server's input open, the server is there to record that a run was cancelled.
    process = _start("serve_runner", pass_fds=[server.stdin.fileno()] if server and server.stdin else [])
    try:
        with suppress(BrokenPipeError), process:
            yield process
    finally:
        if process.returncode is not None:
            # A runner that was killed could not end its flow run.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def _start(
    module: str, *arguments: str, pass_fds: list[int], stdout: int | None = None, stderr: int | None = None
) -> subprocess.Popen[str]:
    # -P keeps the user's folder off the import path. In a session of its own, only this process sees Ctrl-C.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"tcr_flows.{module}", *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        pass_fds=pass_fds,
        encoding="utf-8",
        start_new_session=True,
    )


def _await_url(server: subprocess.Popen[str]) -> str:
    assert server.stdout is not None
    mention("Starting the Prefect server.")
    if not (url := server.stdout.readline().strip()):
        raise ChildProcessError(f"the Prefect server did not start; see {_server_log()}")
    return url


def _watch(runner: subprocess.Popen[str], server: subprocess.Popen[str] | None) -> None:
    while runner.poll() is None:
        if server and server.poll() is not None:
            raise ChildProcessError(f"the Prefect server has ended, so nothing is served; see {_server_log()}")
        time.sleep(0.5)
    raise ChildProcessError("the process that starts the runs has ended, so nothing is served")


def _server_log() -> Path:
    return prefect_home() / "tcr-serve.log"
