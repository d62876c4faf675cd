"""The readings a calibration may see, laid out as arrays of intervals by meters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery.screening import hold_errors, screen
from tcr.model.network import Network
from tcr.model.tables.measurements import FLOW_KINDS, LINE_KINDS

HOUR_NS = 3_600_000_000_000
# These enter one power flow, so they share a clock. Ratings keep their own.
FLOW_METERS = (*FLOW_KINDS, *(f"{kind} to" for kind in FLOW_KINDS), "voltage_pu", "injection_mw", "injection_mvar")
# Faster readings are averaged to a minute, and slower ones kept to the hour.
STEPS_MIN = np.array([1, 2, 5, 10, 15, 20, 30, 60])
# Less than a watt is a computed zero. Beside such rounding, a true zero would pass for a dropout.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Readings:
    """All meters of one kind.

    Attributes:
        positions: of each meter's line or bus.
        value: NaN for a gap or a reading that was screened out.
        sigma: the noise stated for one value, or NaN.
        sent: how many readings each meter sent. Of those, it lost `dropouts` and repeated `stuck` while stuck.
        stuck_at: the value of a meter that is still stuck when its readings end, else NaN.
        accuracy_pct: the stated bound on each gain's error, or NaN. None if no meter states one.
        hold_sigma: the error that a value may have gathered while a dead-band held it. None if none was held.
        band: each meter's dead-band, or 0. None likewise.
    """

    times: pd.DatetimeIndex
    step_h: float
    positions: Annotated[Ints, "n_meter"]
    value: Annotated[Floats, "n_interval n_meter"]
    sigma: Annotated[Floats, "n_meter"]
    sent: Annotated[Ints, "n_meter"]
    dropouts: Annotated[Ints, "n_meter"]
    stuck: Annotated[Ints, "n_meter"]
    stuck_at: Annotated[Floats, "n_meter"]
    accuracy_pct: Annotated[Floats, "n_meter"] | None = None
    hold_sigma: Annotated[Floats, "n_interval n_meter"] | None = None
    band: Annotated[Floats, "n_meter"] | None = None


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
    network, a count of the readings that it `sent`, and the rms of each column that is `stated` for them, or NaN.
    """

    meter: Annotated[Ints, "n_reading"]
    time: Annotated[Ints, "n_reading"]
    value: Annotated[Floats, "n_reading"]
    times_ns: Annotated[Ints, "n_time"]
    positions: Annotated[Ints, "n_meter"]
    sent: Annotated[Ints, "n_meter"]
    stated: dict[str, Annotated[Floats, "n_meter"]]

    @classmethod
    def of(cls, history: pd.DataFrame, moment: Ints, moments_ns: Ints, rows: Ints, ids: pd.Index) -> _Series:
        """From these `rows` of the history, in which each row's stamp is `moments_ns[moment]`."""
        codes, names = _coded(history["id"])
        if (moment[1:] < moment[:-1]).any():
            rows = rows[np.argsort(moment[rows], kind="stable")]
        # NumPy sorts the smallest integers by radix.
        smallest_type = np.min_scalar_type(-len(ids) - 1)
        position_of_code = np.append(ids.get_indexer(names.astype(str)), -1).astype(smallest_type)
        position = position_of_code[codes[rows]]
        value = history["value"].to_numpy(float)[rows]
        value[abs(value) < ROUNDING] = 0
        is_usable = (position >= 0) & np.isfinite(value)
        if not is_usable.all():
            rows, position, value = rows[is_usable], position[is_usable], value[is_usable]

        sent = np.bincount(position, minlength=len(ids))
        positions = np.flatnonzero(sent)
        stated = {
            column: _root_mean_square(history[column].to_numpy(float)[rows], position, sent)[positions]
            for column in ("sigma", "accuracy_pct")
            if column in history
        }

        is_used = np.zeros(len(moments_ns), bool)
        is_used[moment[rows]] = True
        time_of_moment = (np.cumsum(is_used) - 1).astype(np.min_scalar_type(len(is_used)))
        order = np.argsort(position, kind="stable")
        meter = np.repeat(np.arange(len(positions)), sent[positions])
        time = time_of_moment[moment[rows]][order]
        return cls(meter, time, value[order], moments_ns[is_used], positions, sent[positions], stated)

    def step_ns(self) -> int:
        """The usual time between one meter's readings, as a whole fraction of an hour."""
        gaps = np.diff(self.times_ns[self.time])[self.meter[1:] == self.meter[:-1]]
        usual_min = np.median(gaps, overwrite_input=True) / 60e9 if len(gaps) else 60
        return int(STEPS_MIN[np.searchsorted(STEPS_MIN[:-1], 0.9 * usual_min)]) * HOUR_NS // 60


def _root_mean_square(values: Floats, position: Ints, sent: Ints) -> Floats:
    """By position, of the values that are stated."""
    is_blank = ~np.isfinite(values)
    count = sent - np.bincount(position[is_blank], minlength=len(sent))
    squares = np.bincount(position, np.where(is_blank, 0, values * values), len(sent))
    return np.sqrt(np.divide(squares, count, out=np.full(len(sent), np.nan), where=count > 0))


def _slots(time_ns: Ints, step_ns: int) -> Ints:
    """The start of each stamp's interval. A stamp a moment early belongs to the interval it was meant for."""
    # Zones such as India's put the local hour at half past the hour of UTC.
    phases = pd.unique(time_ns % step_ns)
    phase = phases[0] if len(phases) == 1 else 0
    return (time_ns - phase + step_ns // 120) // step_ns * step_ns + phase


def _average(network: Network, key: str, rows: _Series, slot: Ints, clock: Ints, step_ns: int) -> Readings:
    meter, n_meter = rows.meter, len(rows.positions)
    is_dropout, is_stuck = screen(network, kind_and_end(key)[0], rows.positions, meter, rows.time, rows.value)
    # Cells run meter by meter, which is the readings' own order. What is screened out goes to one beyond the last.
    n_cell = n_meter * len(clock)
    cell = meter * len(clock) + slot
    cell[is_dropout | is_stuck] = n_cell

    def summed(values: Floats | None) -> Annotated[Floats, "n_interval n_meter"]:
        total = np.bincount(cell, values, n_cell + 1).astype(float, copy=False)
        return total[:-1].reshape(n_meter, len(clock)).T

    counts = summed(None)
    with np.errstate(invalid="ignore"):
        value = np.ascontiguousarray(summed(rows.value) / counts)
    readings_a_cell = np.maximum(counts.sum(axis=0) / np.maximum(np.count_nonzero(counts, axis=0), 1), 1)

    hold_sigma = band = None
    if key in FLOW_METERS and (held := hold_errors(meter, rows.value)) is not None:
        band, error = held
        hold_sigma = (np.sqrt(summed(error**2)) / np.maximum(counts, 1)).astype(np.float32, order="C")

    last = np.cumsum(rows.sent) - 1
    return Readings(
        times=pd.DatetimeIndex(clock.astype("datetime64[ns]")).tz_localize("UTC"),
        step_h=step_ns / HOUR_NS,
        positions=rows.positions,
        value=value,
        sigma=rows.stated.get("sigma", np.nan) / np.sqrt(readings_a_cell),
        sent=rows.sent,
        dropouts=np.bincount(meter[is_dropout], minlength=n_meter),
        stuck=np.bincount(meter[is_stuck], minlength=n_meter),
        stuck_at=np.where(is_stuck[last], rows.value[last], np.nan),
        accuracy_pct=rows.stated.get("accuracy_pct"),
        hold_sigma=hold_sigma,
        band=band,
    )
