"""The days into which a repair is cut."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from tcr.arrays import Bools

# A long run is cut into at least this many pieces, so that the cores of one machine can share it.
FEWEST_PIECES = 16


def follows(times: pd.DatetimeIndex, step_h: float) -> Bools:
    """For each interval, whether it begins where the one before it ends."""
    return np.r_[False, np.diff(times.as_unit("ns").asi8) == round(step_h * 3600e9)][: len(times)]


def span_slices(times: pd.DatetimeIndex, timezone: str, days_a_span: int = 1) -> list[slice]:
    """Cut sorted times into local days, or into runs of that many days."""
    days = times.tz_convert(timezone).tz_localize(None).normalize().asi8
    begins = np.r_[True, np.diff(days) != 0][: len(times)]
    edges = [*np.flatnonzero(begins)[::days_a_span], len(times)]
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def cut_into(slices: list[slice], longest: int) -> list[slice]:
    """Cut each slice, from its start, into pieces of at most that length."""
    return [
        slice(start, min(start + longest, whole.stop))
        for whole in slices
        for start in range(whole.start, whole.stop, longest)
    ]


def spans(times: pd.DatetimeIndex, timezone: str) -> list[pd.DatetimeIndex]:
    """The distinct times of each local day."""
    times = pd.DatetimeIndex(times).unique().sort_values()
    return [times[part] for part in span_slices(times, timezone)]
