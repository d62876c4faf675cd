"""The evaluation's plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tcr.simulation.evaluation.tables import CASE

# Okabe and Ito's colours, told apart by shape as well.
STYLES = {
    "tcr": ("#0072B2", "o"),
    "paper": ("#D55E00", "s"),
    "tcr0": ("#E69F00", "D"),
    "chance-quantile": ("#009E73", "^"),
    "tuned-robust": ("#CC79A7", "P"),
    "robust": ("#CC79A7", "x"),
    "nominal-opf": ("#56B4E9", "v"),
    "naive": ("#555555", "X"),
    "oracle": ("#000000", "*"),
}
FEASIBLE, COST = "Truly feasible hours (%)", "Cost over the oracle (%)"
SCORES = {"feasible_pct": FEASIBLE, "cost_over_oracle_pct": COST}
SWEPT = {
    "fdr": "False discovery rate asked",
    "risk": "Risk asked",
    "regime_bins": "Weather regimes an axis",
    "noise": "Meter noise (times usual)",
    "headroom": "Highest rating (times static)",
    "history_hours": "Hours of history",
}


def draw_plots(tables: Mapping[str, pd.DataFrame], folder: Path) -> list[Path]:
    """A PNG file for each part of the evaluation that was run."""
    figures = {}
    if "methods" in tables:
        figures["feasibility-cost"] = _frontier(tables["methods"], tables["uniform_margins"])
    if "validity" in tables:
        figures["promised-risk"] = _promises(tables["validity"])
    if "ablations" in tables:
        figures["ablations"] = _ablations(tables["ablations"])
    if "sweeps" in tables:
        figures["sweeps"] = _sweeps(tables["sweeps"])
    for name, figure in figures.items():
        handles = {
            label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(folder / f"{name}.png", dpi=100)
    return [folder / f"{name}.png" for name in figures]


def _grid(rows: int, columns: int, width: float = 3.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(width * columns, 7.5), 2.9 * rows + 0.6), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _panels(table: pd.DataFrame) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A column for each task and a row for each variant."""
    figure, grid = _grid(table["variant"].nunique(), table["task"].nunique())
    cases = table.groupby(CASE, sort=False)
    for axes, (case, _) in zip(grid.T.flat, cases, strict=True):
        axes.set_title(", ".join(case))
    return figure, zip(grid.T.flat, (rows for _, rows in cases), strict=True)


def _cost_scale(axes: Axes, which: str) -> None:
    """Linear within 10% of the oracle and logarithmic beyond: costs run from just below it to a hundred times more."""
    getattr(axes, f"set_{which}scale")("symlog", linthresh=10, linscale=1.5)
    getattr(axes, f"{which}axis").set_major_formatter("{x:g}")


def _frontier(methods: pd.DataFrame, uniform: pd.DataFrame) -> Figure:
    figure, panels = _panels(methods)
    for axes, rows in panels:
        curve = uniform.merge(rows[CASE].head(1))
        axes.plot(curve["cost_over_oracle_pct"], curve["feasible_pct"], color="#CC79A7", lw=1, label="uniform margins")
        for method, (colour, marker) in STYLES.items():
            row = rows[rows["method"] == method]
            size = 11 if method == "tcr" else 7
            axes.plot(row["cost_over_oracle_pct"], row["feasible_pct"], marker, color=colour, ms=size, label=method)
        _cost_scale(axes, "x")
        axes.set(xlabel=COST, ylabel=FEASIBLE, ylim=(-4, 106))
    return figure


def _promises(validity: pd.DataFrame) -> Figure:
    figure, panels = _panels(validity)
    for axes, rows in panels:
        asked = 100 * np.linspace(0, 1.1 * rows["risk"].max())
        axes.plot(asked, asked, "k--", lw=1, label="as promised")
        for method, line in rows.groupby("method", sort=False):
            colour, marker = STYLES[method]
            share, error = 100 * line["unsafe_share"], 200 * line["unsafe_error"]
            axes.errorbar(100 * line["risk"], share, error, color=colour, marker=marker, capsize=3, label=method)
        axes.set_yscale("symlog", linthresh=25, linscale=2)
        axes.set_yticks(ticks := [0, 5, 10, 15, 20, 50, 100], map(str, ticks))
        axes.set(xlabel="Risk promised (%)", ylabel="Unsafe hours (%)", ylim=(-1, 110), xlim=(0, None))
    return figure


def _ablations(ablations: pd.DataFrame) -> Figure:
    figure, grid = _grid(ablations["variant"].nunique(), 2, width=5)
    for pair, (variant, table) in zip(grid, ablations.groupby("variant", sort=False), strict=True):
        for axes, (column, label) in zip(pair, SCORES.items(), strict=True):
            for place, (method, rows) in enumerate(table.groupby("method", sort=False)):
                places = np.arange(len(rows)) + 0.4 * place - 0.2
                bars = axes.barh(places, rows[column], 0.38, color=STYLES[method][0], label=method)
                axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
                axes.set_yticks(range(len(rows)), rows["version"])
            axes.invert_yaxis()
            axes.margins(x=0.15)
            axes.set(xlabel=label, title=f"ratings, {variant}")
    return figure


def _sweeps(sweeps: pd.DataFrame) -> Figure:
    figure, grid = _grid(2, sweeps["setting"].nunique(), width=2.3)
    for pair, (setting, rows) in zip(grid.T, sweeps.groupby("setting", sort=False), strict=True):
        for axes, column in zip(pair, SCORES, strict=True):
            for (method, variant), line in rows.groupby(["method", "variant"], sort=False):
                colour, marker = STYLES[method]
                style = "-" if variant == "clean" else "--"
                axes.plot(line["value"], line[column], marker + style, color=colour, ms=4, label=f"{method}, {variant}")
            axes.set_xscale("log")
            axes.set_xticks(values := rows["value"].unique(), [f"{value:g}" for value in values])
            axes.minorticks_off()
            axes.sharey(grid[int(axes is pair[1]), 0])
        pair[1].set_xlabel(SWEPT[setting])
    _cost_scale(grid[1, 0], "y")
    grid[0, 0].set_ylabel(FEASIBLE)
    grid[1, 0].set_ylabel(COST)
    return figure
