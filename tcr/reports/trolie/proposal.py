"""Ratings as a TROLIE forecast proposal, the form in which FERC Order 881's hourly ratings are handed on."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.names import listed_ids

# The bounds of TROLIE's schema.
LEAST_LIMIT = 1.0
MOST_LIMIT = {"mw": 10_000.0, "mva": 10_000.0, "amps": 100_000.0}
UNIT_NAMES = {"mw": "MW", "mva": "MVA", "amps": "amperes"}
_DURATION = "emergency"
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Proposal:
    """What is proposed, in `unit`. `static` marks a rating that does not come from that hour's weather."""

    times: pd.DatetimeIndex
    lines: pd.Index
    continuous: Annotated[Floats, "n_time n_line"]
    emergency: Annotated[Floats, "n_time n_line"]
    static: Annotated[Bools, "n_time n_line"]
    unit: str
    emergency_min: int


def as_json(proposal: Proposal, source: dict[str, str]) -> Iterator[str]:
    """The proposal's text, a line of the grid at a time, so that a large grid's is never held whole."""
    stamps = [stamp(time) for time in (*proposal.times, proposal.times[-1] + _HOUR)]
    header = {
        "source": source,
        "begins": stamps[0],
        "default-emergency-durations": [{"name": _DURATION, "duration-minutes": proposal.emergency_min}],
        "power-system-resources": [{"resource-id": line} for line in proposal.lines],
    }
    yield f'{{"proposal-header": {json.dumps(header)},\n"ratings": ['
    continuous = _as_stated(proposal.continuous, proposal.unit)
    emergency = _as_stated(proposal.emergency, proposal.unit)
    for place, line in enumerate(proposal.lines):
        hours = zip(continuous[:, place].tolist(), emergency[:, place].tolist(), proposal.static[:, place], strict=True)
        periods = [_period(stamps[hour], stamps[hour + 1], proposal.unit, *values) for hour, values in enumerate(hours)]
        yield (",\n" if place else "\n") + json.dumps({"resource-id": line, "periods": periods}, allow_nan=False)
    yield "\n]}\n"


def remarks(proposal: Proposal) -> list[str]:
    """What was written, and where TROLIE's range changes it."""
    times, lines, most = proposal.times, proposal.lines, MOST_LIMIT[proposal.unit]
    unit = UNIT_NAMES[proposal.unit]
    said = [f"{len(lines)} lines are rated in {unit} for {len(times)} hours from {stamp(times[0])}."]
    if (static := proposal.static.all(axis=0)).any():
        said.append(f'These have static ratings, marked "Estimated": {listed_ids(lines[static], 10)}.')
    if (too_low := (np.minimum(proposal.continuous, proposal.emergency) < LEAST_LIMIT).any(axis=0)).any():
        said.append(
            f"warning: TROLIE takes no limit below {LEAST_LIMIT:g}, so in some hours it is stated for lines that may "
            f"carry less: {listed_ids(lines[too_low], 10)}."
        )
    if (too_high := (np.maximum(proposal.continuous, proposal.emergency) > most).any(axis=0)).any():
        said.append(f"TROLIE takes no limit above {most:g}, which caps {listed_ids(lines[too_high], 10)}.")
    return said


def stamp(time: pd.Timestamp) -> str:
    return time.isoformat(timespec="seconds")


def _period(start: str, end: str, unit: str, continuous: float, emergency: float, static: bool) -> dict[str, Any]:
    return {
        "period-start": start,
        "period-end": end,
        "continuous-operating-limit": {unit: continuous},
        "emergency-operating-limits": [{"duration-name": _DURATION, "limit": {unit: emergency}}],
        # TROLIE's words for an ambient-adjusted rating, and for a static one.
        "current-source": "Estimated" if static else "Calculated",
    }


def _as_stated(limit: Floats, unit: str) -> Floats:
    """Rounded down to a hundredth, the last bits of a float aside, and within TROLIE's range."""
    hundredths = np.floor(np.round(100 * limit.astype(float), 6))
    return np.clip(hundredths / 100, LEAST_LIMIT, MOST_LIMIT[unit])
