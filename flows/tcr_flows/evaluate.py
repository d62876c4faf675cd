"""The evaluation flow: simulate, run every method, and write tables and plots."""

from __future__ import annotations

import json
import platform
import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from prefect import flow
from prefect.artifacts import create_table_artifact

from tcr.simulation.evaluation.names import PARTS, TASKS
from tcr.simulation.evaluation.plan import FULL, QUICK, plan
from tcr.simulation.evaluation.plots import draw_plots
from tcr.simulation.evaluation.tables import headline, summarise
from tcr.simulation.evaluation.trial import run_trials
from tcr_flows.daily import engine_for

BATCHES = 50


@flow(name="evaluate", persist_result=False)
def evaluate(
    out: Path,
    quick: bool = False,
    tasks: tuple[str, ...] = TASKS,
    parts: tuple[str, ...] = PARTS,
    weather: Path | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> dict[str, pd.DataFrame]:
    """Write the tables and plots to `out` and return the tables. All but the timings is the same on every run."""
    began = time.monotonic()
    trials = plan(QUICK if quick else FULL, tasks, parts, weather.resolve() if weather else None)
    out.mkdir(parents=True, exist_ok=True)
    with engine_for(workers, scheduler) as engine:
        engine.say(f"Running {sum(len(trial.runs) for trial in trials)} repairs on {len(trials)} simulated studies.")
        # Dealt like cards, so that every batch takes about as long as the next.
        count = min(len(trials), max(BATCHES, 4 * engine.width))
        batches = engine.map("evaluation", run_trials, [trials[first::count] for first in range(count)])
    tables = summarise(batches[number % count][number // count] for number in range(len(trials)))
    for name, table in tables.items():
        table.to_parquet(out / f"{name}.parquet", index=False)
    plots = draw_plots(tables, out)
    record = {
        **{"quick": quick, "tasks": tasks, "parts": parts, "weather": weather and weather.name, "workers": workers},
        **{"studies": len(trials), "seconds": round(time.monotonic() - began, 1), "python": platform.python_version()},
        "versions": {name: version(name) for name in ("tcr-grid", "numpy", "scipy", "highspy")},
        "files": [*(f"{name}.parquet" for name in tables), *(plot.name for plot in plots)],
    }
    (out / "evaluation.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    _show_in_ui(headline(tables))
    return tables


def _show_in_ui(tables: Mapping[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        create_table_artifact(json.loads(table.to_json(orient="records")), key=f"evaluation-{name}", description=name)
