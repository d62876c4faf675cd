"""A Prefect API on loopback, without UI or scheduler. It prints its address, and ends when its input closes.

It uses the database in Prefect's home, so its runs show in the UI of a later `tcr serve`.
"""

from __future__ import annotations

import os
import socket

SETTINGS = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    # Else it loads every plug-in, Dask included, to learn whether the blocks that it will not register have changed.
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    # A run waits until its tasks are recorded. One transaction a second is quicker than one for each change of state.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


def main() -> None:
    os.environ.update(SETTINGS)
    from tcr_flows.serve_api import host
    from tcr_flows.server import configured_url

    if not configured_url():
        host(socket.create_server(("127.0.0.1", 0)), ephemeral=True)


if __name__ == "__main__":
    main()
