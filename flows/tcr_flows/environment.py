"""Settings that Prefect and Great Expectations read from the environment when they are imported."""

from __future__ import annotations

import os

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
}


def keep_private() -> None:
    """Turn telemetry off unless the user turned it on, and keep loopback traffic away from any proxy."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""  # noqa: SIM112
    if direct != "*" and "127.0.0.1" not in direct.split(","):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = f"{direct},127.0.0.1".lstrip(",")  # noqa: SIM112
