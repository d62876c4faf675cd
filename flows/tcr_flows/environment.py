"""The settings that Prefect and Great Expectations read when they are imported."""

from __future__ import annotations

import os
from pathlib import Path

PASSWORD = "PREFECT_API_AUTH_STRING"
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
}


def prefect_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()


def keep_private() -> None:
    """Turn telemetry off unless the user turned it on, and keep loopback traffic away from any proxy."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if direct != "*" and "127.0.0.1" not in direct.split(","):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = f"{direct},127.0.0.1".lstrip(",")


def share_password() -> None:
    """Whoever gives tcr's own server a password means tcr's runs to use it."""
    if (password := os.environ.get("PREFECT_SERVER_API_AUTH_STRING")) and not os.environ.get("PREFECT_API_URL"):
        os.environ.setdefault(PASSWORD, password)


def keep_quiet() -> None:
    """Keep Prefect's log out of the terminal, unless the user set its level. The UI still receives it."""
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
