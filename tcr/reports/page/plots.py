"""The report's plots, as SVG images. Each shows a bounded number of points, whatever the grid and the hours."""

from __future__ import annotations

import base64
import datetime as dt
import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.markers import CARETDOWN
from matplotlib.ticker import FuncFormatter

from tcr.reports.reading import words
from tcr.reports.reading.content import Chart
from tcr.store.manifest import Manifest

MOST_BARS, MOST_STEPS, LONGEST_LABEL = 12, 800, 76
# The Prefect UI shows an image about this wide, so its text keeps its size there.
WIDTH_IN = 7.5
BLUE, AMBER, RED, GREY, INK, TEAL = "#2563a8", "#e8a13a", "#c2372e", "#9aa5b1", "#27323f", "#3f9c8f"

_LIMITED = {"mw": "Flow", "mva": "MVA", "current": "Current"}
_POINTER: dict[str, Any] = {"marker": CARETDOWN, "ls": "", "color": RED, "ms": 8, "clip_on": False}
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "tcr",
    "text.parse_math": False,
    "text.usetex": False,
    "font.family": "sans-serif",
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "grid.color": "#e6eaee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw inside this. Text stays text in the SVG, so the reader's fonts supply any letter that matplotlib's lack."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def cost_by_time(decisions: pd.DataFrame, run: Manifest) -> Chart:
    figure, (axes,) = new_figure(2.8)
    step, unit = pd.Timedelta(hours=run.step_h), words.period(run.step_h)
    # The chart is of what the limits cost, so it leaves out what crossing bids earn.
    before_gain = decisions["cost"] + decisions["crossing_gain"]
    rows = decisions.assign(cost=before_gain, infeasible=decisions["status"] == "infeasible")
    rows = rows.set_index(local_times(rows["time"], run))[
        ["congestion_cost", "forecast_error_cost", "cost", "infeasible"]
    ]
    for longer, name in (
        (pd.Timedelta(hours=1), "hour"),
        (pd.Timedelta(days=1), "day"),
        (pd.Timedelta(days=7), "week"),
    ):
        if (rows.index.max() - rows.index.min()) / step > MOST_STEPS:
            step, unit = longer, name
    sums = rows.resample(step, origin="start_day" if step.days else "start").sum()
    edges = date2num(sums.index.append(sums.index[-1:] + step))
    congestion = np.minimum(sums["congestion_cost"], sums["cost"])
    axes.stairs(congestion, edges, fill=True, color=BLUE, label="Congestion")
    with_model_error = (sums["cost"] - sums["forecast_error_cost"]).clip(congestion, sums["cost"])
    axes.stairs(with_model_error, edges, baseline=congestion, fill=True, color=AMBER, label="Model error")
    if sums["forecast_error_cost"].any():
        axes.stairs(sums["cost"], edges, baseline=with_model_error, fill=True, color=TEAL, label="Forecast error")
    if (bad := sums["infeasible"].to_numpy() > 0).any():
        axes.plot(((edges[:-1] + edges[1:]) / 2)[bad], sums["cost"][bad], **_POINTER, label="Infeasible")
    axes.set(ylabel=f"Cost in each {unit}", xlim=edges[[0, -1]])
    axes.yaxis.set_major_formatter(FuncFormatter(_tick))
    time_axis(axes)
    return as_chart(figure, "cost-by-hour", f"Cost by {unit}", f"Times are in {run.timezone}.")


def cost_by_limit(limits: pd.DataFrame) -> Chart:
    rows = limits.head(MOST_BARS)
    figure, axes, place = _bars(rows)
    cost = rows["allocated_cost"].clip(lower=0)
    forecast = rows["forecast_error_cost"].clip(0, cost)
    model = rows["model_error_cost"].clip(0, cost - forecast)
    axes.barh(place, cost - forecast - model, 0.62, color=BLUE, label="Congestion")
    axes.barh(place, model, 0.62, left=cost - forecast - model, color=AMBER, label="Model error")
    if forecast.any():
        axes.barh(place, forecast, 0.62, left=cost - forecast, color=TEAL, label="Forecast error")
    axes.set(xlabel="Cost")
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    return as_chart(figure, "cost-by-limit", "Cost by limit", _top("dearest", rows, limits))


def loading(loadings: pd.DataFrame, kind: str, run: Manifest) -> Chart:
    """Lines' flows as a share of their limit, voltages in pu, and any other sum of flows in MW."""
    rows = loadings.head(MOST_BARS)
    figure, axes, place = _bars(rows)
    before, after, limit = (rows[name] for name in ("value_before", "value", "limit"))
    if kind == "flow":
        before, after, limit = (100 * each.abs() / rows["limit"].clip(lower=1e-9) for each in (before, after, limit))
    axes.hlines(place, before, after, color=GREY, lw=1.5, zorder=1)
    axes.plot(limit, place, "|", color=INK, ms=17, mew=1.5, label="Calibrated limit")
    axes.plot(before, place, "o", color=RED, label="Candidate")
    axes.plot(after, place, "o", color=BLUE, label="Repaired")
    name, xlabel = {
        "flow": ("Loading", f"{_LIMITED[words.limited(run)]}, % of the calibrated limit"),
        "voltage": ("Voltage", "Voltage, pu"),
    }.get(kind, (f"{kind.capitalize()}s", "Flow, MW"))
    axes.set(xlabel=xlabel)
    caption = f"Each limit in the hour in which the candidate was worst for it. {_top('worst', rows, loadings)}"
    return as_chart(figure, name.lower(), f"{name} before and after the repair", caption.strip())


def ratings(series: dict[str, pd.DataFrame], weather: pd.DataFrame, run: Manifest) -> Chart:
    """`series` maps a line to its ratings and readings by time."""
    figure, panels = new_figure(1.65 * len(series) + 1.9, len(series) + 1)
    for axes, (line, rows) in zip(panels, series.items(), strict=False):
        time = local_times(rows.index, run)
        axes.plot(time, rows["static_mw"], color=INK, lw=1, ls="--", label="Static")
        axes.plot(time, rows["weather_rating_mw"], color=GREY, lw=1.1, label="From the weather")
        if rows["reading_mw"].notna().any():
            axes.plot(time, rows["reading_mw"], ".", color=AMBER, ms=4, label="Readings")
        axes.plot(time, rows["calibrated_mw"], color=BLUE, lw=1.5, label="Calibrated")
        axes.set(ylabel=words.rating_unit(run), title=words.shortened(f"Line {line}", LONGEST_LABEL))
    wind, time = panels[-1], local_times(weather.index, run)
    wind.fill_between(time, weather["wind_speed"], color="#bfd9d2", lw=0, label="Wind")
    wind.set(ylabel="Wind, m/s", title="Weather", ylim=(0, None))
    air = wind.twinx()
    air.plot(time, weather["temp_air"], color=RED, lw=1.1, label="Air")
    air.set(ylabel="Air, °C")
    for axes in panels:
        axes.axvline(local_times(pd.DatetimeIndex([run.first_time]), run)[0], color=INK, lw=0.8, ls=":")
        axes.margins(x=0)
    time_axis(wind)
    caption = "The lines whose ratings cost most, or fell furthest. The repaired hours begin at the dotted line."
    return as_chart(
        figure, "ratings", "Ratings against weather and readings", f"{caption} Times are in {run.timezone}."
    )


def new_figure(height_in: float, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Margins are fixed in inches: measuring every label for a layout takes longer than drawing."""
    figure = Figure((WIDTH_IN, height_in))
    top = 1 - (0.38 + 0.22 * (panels > 1)) / height_in
    grid = {"left": 0.11, "right": 0.92, "top": top, "bottom": 0.5 / height_in, "hspace": 0.32}
    axes = list(figure.subplots(panels, sharex=True, squeeze=False, gridspec_kw=grid)[:, 0])
    for panel in axes:
        panel.grid(axis="y")
    return figure, axes


def _bars(rows: pd.DataFrame) -> tuple[Figure, Axes, np.ndarray]:
    figure, (axes,) = new_figure(0.38 * len(rows) + 1.0)
    names, place = [_bar_name(row) for row in rows.itertuples()], np.arange(len(rows))
    longest = max(len(line) for name in names for line in name.splitlines())
    axes.set_yticks(place, names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    axes.grid(axis="x")
    box, left = axes.get_position(), max(0.11, (0.2 + 0.082 * longest) / WIDTH_IN)
    axes.set_position((left, box.y0, box.x1 - left, box.height))
    return figure, axes, place


def _bar_name(limit: Any) -> str:
    """On two lines, so that a long name leaves room for its bar."""
    name = words.shortened(words.limit_name(limit), LONGEST_LABEL)
    return textwrap.fill(name, LONGEST_LABEL // 2, max_lines=2, placeholder=" …")


def as_chart(figure: Figure, key: str, title: str, caption: str) -> Chart:
    marks = {mark.get_label(): mark for axes in figure.axes for mark in axes.get_legend_handles_labels()[0]}
    figure.legend(
        marks.values(), list(map(str, marks)), loc="upper center", ncols=max(len(marks), 1), columnspacing=1.0
    )
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Chart(key, title, caption, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def time_axis(axes: Axes) -> None:
    locator = AutoDateLocator(tz=dt.UTC, minticks=4, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    formats, on_the_turn = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"], ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, dt.UTC, formats, None, on_the_turn, show_offset=False))


def local_times(times: pd.Series | pd.Index, run: Manifest) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_convert(run.timezone).tz_localize(None)


def _tick(value: float, _: int) -> str:
    return f"{value / 1e6:g}M" if abs(value) >= 1e6 else f"{value:,g}"


def _top(which: str, shown: pd.DataFrame, rows: pd.DataFrame) -> str:
    return f"The {len(shown)} {which} of {len(rows):,} limits." if len(shown) < len(rows) else ""
