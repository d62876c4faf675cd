"""The readings a calibration may see, laid out as arrays of intervals by meters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery.screening import screen
from tcr.model.network import Network
from tcr.model.tables.measurements import FLOW_KINDS, LINE_KINDS

HOUR_NS = 3_600_000_000_000
# These enter one power flow, so they share a clock. Ratings keep their own.
FLOW_METERS = (*FLOW_KINDS, *(f"{kind} to" for kind in FLOW_KINDS), "voltage_pu", "injection_mw", "injection_mvar")
# Faster readings are averaged to a minute, and slower ones kept to the hour.
STEPS_MIN = np.array([1, 2, 5, 10, 15, 20, 30, 60])


@dataclass(frozen=True, eq=False)
class Readings:
    """All meters of one kind. `value` is intervals by meters, NaN for a gap or a reading that was screened out.

    The other arrays have an entry for each meter: its line's or bus's position, the noise stated for one value (NaN if
    none was), and how many readings it sent, lost to dropouts and repeated while stuck. `stuck_at` is the value of a
    meter that is still stuck when its readings end, else NaN.
    """

    times: pd.DatetimeIndex
    step_h: float
    positions: Ints
    value: Floats
    sigma: Floats
    sent: Ints
    dropouts: Ints
    stuck: Ints
    stuck_at: Floats


def history_before(measurements: pd.DataFrame, first_time: pd.Timestamp, history_days: float) -> pd.DataFrame:
    """The readings of the `history_days` that end where the first hour to repair begins."""
    time = measurements["time"]
    inside = (time < first_time) & (time >= first_time - pd.Timedelta(days=history_days))
    return measurements if inside.all() else measurements[inside]


def kind_and_end(key: str) -> tuple[str, str | None]:
    """Readings are keyed by their kind, with " to" added for a line's to end. Only flows and currents have an end."""
    kind, _, end = key.partition(" ")
    return kind, (end or "from") if kind in FLOW_KINDS else None


def places(network: Network, meter_kind: str) -> pd.Index:
    """The ids that a meter of this kind can have."""
    return network.lines.index if kind_and_end(meter_kind)[0] in LINE_KINDS else network.buses.index


def lay_out(network: Network, history: pd.DataFrame) -> dict[str, Readings]:
    """Screen the readings and average them over common intervals, by kind of meter and end."""
    moment, moments = pd.factorize(pd.DatetimeIndex(history["time"]).as_unit("ns").asi8, sort=True)
    series = {key: _Series.of(history, moment, moments, rows, places(network, key)) for key, rows in _by_key(history)}
    series = {kind: rows for kind, rows in series.items() if len(rows.value)}
    laid = {}
    for group in (("rating_mw",), FLOW_METERS):
        members = {kind: series[kind] for kind in group if kind in series}
        if not members:
            continue
        step_ns = max(rows.step_ns() for rows in members.values())
        slots = {kind: _slots(rows.times_ns, step_ns) for kind, rows in members.items()}
        clock = np.unique(np.concatenate(list(slots.values())))
        for kind, rows in members.items():
            laid[kind] = _average(network, kind, rows, np.searchsorted(clock, slots[kind])[rows.time], clock, step_ns)
    return laid


def _by_key(history: pd.DataFrame) -> Iterator[tuple[str, Ints]]:
    """Each key in the order of its first reading, and its rows."""
    codes, kinds = _coded(history["kind"])
    at_to_end = (
        (history["end"] == "to").to_numpy(bool, na_value=False) if "end" in history else np.zeros(len(codes), bool)
    )
    for code in pd.unique(codes):
        kind, of_kind = kinds[code] if code >= 0 else "", codes == code
        for key, rows in ((kind, of_kind & ~at_to_end), (f"{kind} to", of_kind & at_to_end)):
            if key in ("rating_mw", *FLOW_METERS) and rows.any():
                yield key, np.flatnonzero(rows)


def _coded(texts: pd.Series) -> tuple[Ints, pd.Index]:
    coded = texts.astype("category", copy=False).array
    return coded.codes, coded.categories


@dataclass(frozen=True, eq=False)
class _Series:
    """Readings of one kind, sorted by meter and then by time.

    A reading has a `meter`, a `time` among the distinct `times_ns`, and a `value`. A meter has a position in the
    network, a count of the readings that it `sent`, and the mean `variance` stated for them, or NaN.
    """

    meter: Ints
    time: Ints
    value: Floats
    times_ns: Ints
    positions: Ints
    sent: Ints
    variance: Floats

    @classmethod
    def of(cls, history: pd.DataFrame, moment: Ints, moments_ns: Ints, rows: Ints, ids: pd.Index) -> _Series:
        """From these `rows` of the history, in which each row's stamp is `moments_ns[moment]`."""
        codes, names = _coded(history["id"])
        if (moment[1:] < moment[:-1]).any():
            rows = rows[np.argsort(moment[rows], kind="stable")]
        # NumPy sorts the smallest integers by radix.
        of_code = np.append(ids.get_indexer(names.astype(str)), -1).astype(np.min_scalar_type(-len(ids) - 1))
        position, value = of_code[codes[rows]], history["value"].to_numpy(float)[rows]
        if not (usable := (position >= 0) & np.isfinite(value)).all():
            rows, position, value = rows[usable], position[usable], value[usable]

        sent = np.bincount(position, minlength=len(ids))
        positions = np.flatnonzero(sent)
        variance = np.full(len(ids), np.nan)
        if "sigma" in history:
            variance = _mean_square(history["sigma"].to_numpy(float)[rows], position, sent)

        is_used = np.zeros(len(moments_ns), bool)
        is_used[own := moment[rows]] = True
        time = (np.cumsum(is_used) - 1).astype(np.min_scalar_type(len(is_used)))[own]
        order = np.argsort(position, kind="stable")
        meter = np.repeat(np.arange(len(positions)), sent[positions])
        return cls(
            meter, time[order], value[order], moments_ns[is_used], positions, sent[positions], variance[positions]
        )

    def step_ns(self) -> int:
        """The usual time between one meter's readings, as a whole fraction of an hour."""
        gaps = np.diff(self.times_ns[self.time])[self.meter[1:] == self.meter[:-1]]
        usual_min = np.median(gaps, overwrite_input=True) / 60e9 if len(gaps) else 60
        return int(STEPS_MIN[np.searchsorted(STEPS_MIN[:-1], 0.9 * usual_min)]) * HOUR_NS // 60


def _mean_square(sigma: Floats, position: Ints, sent: Ints) -> Floats:
    """By position, the mean square of the values that are stated."""
    blank = ~np.isfinite(sigma)
    stated = sent - np.bincount(position[blank], minlength=len(sent))
    squares = np.bincount(position, np.where(blank, 0, sigma * sigma), len(sent))
    return np.divide(squares, stated, out=np.full(len(sent), np.nan), where=stated > 0)


def _slots(time_ns: Ints, step_ns: int) -> Ints:
    """The start of each stamp's interval. A stamp a moment early belongs to the interval it was meant for."""
    # Zones such as India's put the local hour at half past the hour of UTC.
    phases = pd.unique(time_ns % step_ns)
    phase = phases[0] if len(phases) == 1 else 0
    return (time_ns - phase + step_ns // 120) // step_ns * step_ns + phase


def _average(network: Network, kind: str, rows: _Series, slot: Ints, clock: Ints, step_ns: int) -> Readings:
    positions, meter = rows.positions, rows.meter
    dropout, stuck = screen(network, kind_and_end(kind)[0], positions, meter, rows.time, rows.value)
    shape = len(clock), len(positions)
    # Summed meter by meter, which is the readings' own order. What is screened out goes to one cell beyond the last.
    cell = meter * len(clock) + slot
    cell[dropout | stuck] = cells = math.prod(shape)
    counts, totals = (np.bincount(cell, each, cells + 1)[:-1].reshape(shape[::-1]) for each in (None, rows.value))
    averaged = np.maximum(counts.sum(axis=1) / np.maximum(np.count_nonzero(counts, axis=1), 1), 1)
    with np.errstate(invalid="ignore"):
        value = np.ascontiguousarray((totals / counts).T)

    times = pd.DatetimeIndex(clock.astype("datetime64[ns]")).tz_localize("UTC")
    lost, repeated = (np.bincount(meter[which], minlength=len(positions)) for which in (dropout, stuck))
    last = np.cumsum(rows.sent) - 1
    stuck_at = np.where(stuck[last], rows.value[last], np.nan)
    sigma = np.sqrt(rows.variance / averaged)
    return Readings(times, step_ns / HOUR_NS, positions, value, sigma, rows.sent, lost, repeated, stuck_at)
