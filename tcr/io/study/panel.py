"""Laying a timed table out as times by ids, and back."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.errors import Missing, Problem
from tcr.io.study.rows import Rows, stamp
from tcr.io.study.steps import HOUR_NS, step_h
from tcr.io.tabular import limits
from tcr.io.tabular.problems import capped, refuse
from tcr.names import counted, listed, quoted


def spread(rows: Rows, times: pd.DatetimeIndex) -> dict[str, Floats]:
    """Each column of numbers as times by the key's categories, NaN where the table has nothing."""
    key = rows.frame[rows.schema.keys[0]].cat
    limits.check_size(rows.file, len(times) * len(key.categories), limits.MAX_ROWS, "pairs of a time and an id")
    places = times.get_indexer(rows.frame["time"]), key.codes.to_numpy()
    arrays = {}
    for number in rows.schema.numbers:
        if number.name in rows.frame:
            arrays[number.name] = np.full((len(times), len(key.categories)), np.nan)
            arrays[number.name][places] = rows.frame[number.name].to_numpy()
    return arrays


def has_power(rows: Rows) -> Bools:
    return (rows.frame.reindex(columns=["p_mw", "q_mvar"]).fillna(0.0) != 0).any(axis=1).to_numpy()


def refuse_gaps(rows: Rows, missing: Bools, times: pd.DatetimeIndex, ids: pd.Index, cure: str) -> None:
    """Refuse if anything is `missing`, which is times by ids."""
    key = rows.schema.keys[0]
    if (nobody := np.asarray(missing.all(axis=1))).any():
        what = (
            f"there are no rows for {counted(int(nobody.sum()), 'interval')} to repair, first {stamp(times[nobody][0])}"
        )
        rows.problems.append(Missing(rows.file, "column 'time'", what, f"{cure} Check the timezones too."))
        missing = missing & ~nobody[:, None]
    if (never := missing.all(axis=0)).any():
        rows.problems.append(
            Missing(rows.file, f"column {key!r}", f"there are no rows for {key} {listed(ids[never])}", cure)
        )

    def describe(column: int) -> Problem:
        gaps = times[missing[:, column]]
        what = f"p_mw is missing in {counted(len(gaps), 'interval')}, first {stamp(gaps[0])}"
        return Missing(rows.file, f"{key} {quoted(ids[column])}", what, cure)

    rows.problems += capped(np.flatnonzero(missing.any(axis=0) & ~never), describe)
    refuse(rows.problems)


def to_long(times: pd.DatetimeIndex, key: str, ids: pd.Index, arrays: dict[str, Floats]) -> pd.DataFrame:
    labels = pd.Categorical.from_codes(np.tile(np.arange(len(ids)), len(times)), ids)
    columns = {"time": times.repeat(len(ids)), key: labels}
    return pd.DataFrame(columns | {name: values.ravel() for name, values in arrays.items()}, copy=False)


def describe_times(times: pd.DatetimeIndex, step_h: float) -> str:
    return f"{counted(len(times), 'interval')} of {step_h * 60:g} minutes, {stamp(times[0])} to {stamp(times[-1])}"


def on_intervals(
    rows: Rows, arrays: dict[str, Floats], own_times: pd.DatetimeIndex, times: pd.DatetimeIndex
) -> dict[str, Floats]:
    """The mean over each wanted interval, NaN where the table does not cover all of it."""
    own_ns, wanted_ns = (round(step_h(index) * HOUR_NS) for index in (own_times, times))
    part_ns = int(np.gcd(own_ns, wanted_ns))
    if own_ns < wanted_ns:
        rows.notes.append("averaged over each interval of the candidates")
    elif own_ns > wanted_ns:
        rows.notes.append("each holds for all the candidates' intervals within it")
    shape = (len(times), next(iter(arrays.values())).shape[1])
    limits.check_size(rows.file, shape[0] * shape[1], limits.MAX_ROWS, "pairs of a time and a bus")
    sums = {name: np.zeros(shape) for name in arrays}
    for offset_ns in range(0, wanted_ns, part_ns):
        starts_ns = times.asi8 + offset_ns
        source = np.searchsorted(own_times.asi8, starts_ns, side="right") - 1
        covered = (source >= 0) & (starts_ns + part_ns <= own_times.asi8[source] + own_ns)
        for name, values in arrays.items():
            sums[name] += np.where(covered[:, None], values[source], np.nan)
    return {name: total / (wanted_ns // part_ns) for name, total in sums.items()}
