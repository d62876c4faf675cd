"""The process that starts the flow runs of `tcr serve`, one at a time and in the order in which they were due.

It reads its plan from the first line of its input. When the input closes, it cancels the run under way and kills its
process group.
"""

from __future__ import annotations

import asyncio
import os
import signal
import sys
import threading
import traceback
from functools import partial
from typing import TYPE_CHECKING, NoReturn

from tcr_flows.serve_plan import Plan
from tcr_flows.terminal import complain, mention, say

if TYPE_CHECKING:
    from prefect.runner import Runner

# On a server of its own. Another is asked as often as Prefect's setting says, by default every ten seconds.
OWN_POLL_S = 2.0
CANCELLING_S = 15.0


def main() -> None:
    try:
        import httpx

        # Loading the flows uses the wait for the server.
        import tcr_flows.serve_schedule  # noqa: F401

        if line := sys.stdin.buffer.readline():
            try:
                _serve(Plan.model_validate_json(line))
            except httpx.HTTPError as error:
                complain(f"the Prefect server fails: {error}")
    except Exception:
        traceback.print_exc()
    finally:
        _end()


def _serve(plan: Plan) -> None:
    from prefect.settings import PREFECT_API_URL, temporary_settings

    # The flow runs' processes read the environment.
    os.environ["PREFECT_API_URL"] = plan.api
    with temporary_settings({PREFECT_API_URL: plan.api}):
        asyncio.run(_run(plan))


async def _run(plan: Plan) -> None:
    from prefect.runner import Runner
    from prefect.settings import get_current_settings

    from tcr_flows.serve_schedule import deploy

    # Pausing would delete the scheduled runs. Left in place, those that come due meanwhile start on the next start.
    poll_s = OWN_POLL_S if plan.own else None
    new_runner = partial(Runner, limit=1, query_seconds=poll_s, prefetch_seconds=0, pause_on_shutdown=False)
    # A study that waits for its files must not hold up the others. The store's lock still keeps the work in turn.
    shared = new_runner()
    runner_of = {study.name: new_runner() if study.waits else shared for study in plan.studies}
    runners = list(dict.fromkeys(runner_of.values()))
    threading.Thread(target=_stop_with_input, args=(runners,), daemon=True).start()
    say(*await deploy(runner_of, plan))
    say(f"Prefect UI: {get_current_settings().ui_url or plan.api.removesuffix('/api')}")
    mention("Ctrl-C stops serving.")
    await asyncio.gather(*(runner.start() for runner in runners))


def _stop_with_input(runners: list[Runner]) -> None:
    os.read(sys.stdin.fileno(), 1)
    if not all(runner.started for runner in runners):
        _end()
    threading.Timer(CANCELLING_S, _end).start()
    for runner in runners:
        # It ends its thread when it is done.
        threading.Thread(target=runner.handle_sigterm).start()


def _end() -> NoReturn:
    if os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


if __name__ == "__main__":
    main()
