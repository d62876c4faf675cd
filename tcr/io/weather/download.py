"""The one place that contacts the network: a request with a time limit and a few retries."""

from __future__ import annotations

import json
import os
import re
from time import monotonic, sleep
from typing import TYPE_CHECKING

from tcr.errors import InputError, Passing, Problem
from tcr.io.weather.open_meteo import endpoint
from tcr.io.weather.options import ForecastOptions

if TYPE_CHECKING:
    import httpx

MAX_REPLY_BYTES = 20_000_000
# The service counts calls by the minute, the hour and the day. Only the first is worth waiting for.
_LIMIT_PAUSE_S = 61.0
_LONG_LIMIT = re.compile(r"(hourly|daily|monthly) api request limit", re.IGNORECASE)
_STREAM_ERROR = b"Unexpected error while streaming data"


def download_json(options: ForecastOptions, query: dict[str, str]) -> object:
    """The decoded reply.

    What may pass is tried again: a time-out, a lost connection, the statuses 408, 429 and 5xx, and an error within a
    reply of status 200, which the service sends before it has the data.
    """
    import httpx

    key = _api_key(options)
    query = query | ({"models": options.model} if options.model else {}) | ({"apikey": key} if key else {})
    for attempt in range(options.retries + 1):
        pause_s = 2.0**attempt
        try:
            response, body = _get(options, query)
        except httpx.InvalidURL:
            raise _failure(options, "this is no valid address", "Correct [forecast] url.") from None
        except httpx.HTTPError as error:
            slow = isinstance(error, httpx.TimeoutException)
            what = f"no reply came within {options.timeout_s:g} s" if slow else f"the request failed ({error})"
        else:
            status, reply = response.status_code, _decode(body)
            reason = _reason(reply, body)
            if status == 200 and reason is None:
                return reply
            reason = reason.replace(key, "***") if reason and key else reason or ""
            what = f"the service answered {status}" + (f": {reason[:300]!r}" if reason else "")
            if _LONG_LIMIT.search(reason):
                raise _failure(options, what, "Run again when that limit has passed, or subscribe and set api_key_env.")
            if status < 500 and status not in (200, 408, 429):
                raise _failure(options, what, "Check [forecast], and that the days to repair are within its range.")
            asked = response.headers.get("Retry-After", "")
            if status == 429 or "limit exceeded" in reason:
                pause_s = _LIMIT_PAUSE_S
            elif asked.isdecimal():
                pause_s = max(pause_s, float(asked))
        if attempt < options.retries:
            sleep(min(pause_s, _LIMIT_PAUSE_S))
    tries = f"{options.retries + 1} attempts" if options.retries else "one attempt"
    what = what.replace(key, "***") if key else what
    cure = "Run again later, or use a weather file in place of [forecast]."
    raise InputError(Passing(endpoint(options), "", f"{what}, after {tries}", cure))


def _reason(reply: object, body: bytes) -> str | None:
    """What went wrong, if the reply says so or is cut off."""
    if isinstance(reply, dict) and reply.get("error"):
        return str(reply.get("reason", "no reason is given"))
    if reply is None and _STREAM_ERROR in body:
        return body[body.index(_STREAM_ERROR) :].decode(errors="replace")
    return "the reply is cut off" if reply is None and body.lstrip()[:1] in (b"", b"{") else None


def _get(options: ForecastOptions, query: dict[str, str]) -> tuple[httpx.Response, bytes]:
    """httpx limits each wait, so the whole reply gets a deadline of its own. Redirects are not followed."""
    import httpx

    deadline = monotonic() + options.timeout_s
    body = bytearray()
    with httpx.stream("GET", endpoint(options), params=query, timeout=options.timeout_s) as response:
        for chunk in response.iter_bytes():
            body += chunk
            if len(body) > MAX_REPLY_BYTES:
                raise _failure(options, f"the reply exceeds {MAX_REPLY_BYTES // 10**6} MB", "Check [forecast] url.")
            if monotonic() > deadline:
                raise httpx.ReadTimeout("the reply came too slowly")
    return response, bytes(body)


def _decode(body: bytes) -> object:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _api_key(options: ForecastOptions) -> str:
    if options.api_key_env and not os.environ.get(options.api_key_env):
        what = f"the environment variable {options.api_key_env} is not set"
        raise _failure(options, what, "Set it to your key, or remove [forecast] api_key_env.")
    return os.environ[options.api_key_env] if options.api_key_env else ""


def _failure(options: ForecastOptions, what: str, cure: str) -> InputError:
    return InputError(Problem(endpoint(options), "", what, cure))
