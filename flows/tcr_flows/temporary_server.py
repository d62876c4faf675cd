"""A Prefect API on loopback, without UI or scheduler. It prints its address, and ends when its input closes.

It uses the database in Prefect's home, so its runs show in the UI of a later `tcr serve`.
"""

from __future__ import annotations

import gc
import os
import socket
import sys
import threading
import time

SETTINGS = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
}


def main() -> None:
    migrating = threading.Lock()
    threading.Thread(target=_end_with_input, args=(migrating,), daemon=True).start()
    address_pipe, sys.stdout = sys.stdout, sys.stderr
    os.environ.update(SETTINGS)
    # Collecting garbage among the many objects that imports make only slows the start.
    gc.disable()
    from tcr_flows.server import configured_url, prefect_home

    if configured_url():
        return
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    server = uvicorn.Server(uvicorn.Config(create_app(ephemeral=True, final=True), log_level="error"))
    listener = socket.create_server(("127.0.0.1", 0))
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


def _end_with_input(migrating: threading.Lock) -> None:
    os.read(sys.stdin.fileno(), 1)
    with migrating:
        os._exit(0)


if __name__ == "__main__":
    main()
