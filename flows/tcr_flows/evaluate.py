"""The evaluation flow: simulate, run every method, and write tables and plots."""

import json
import platform
import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from prefect import flow
from prefect.artifacts import create_table_artifact

from tcr.errors import InputError, Problem
from tcr.simulation.evaluation.names import Part, Task
from tcr.simulation.evaluation.plan import FULL, QUICK, Trial, plan
from tcr.simulation.evaluation.plots import draw_plots
from tcr.simulation.evaluation.tables import headline, summarise
from tcr.simulation.evaluation.trial import Scores, run_trials
from tcr_flows.daily import engine_for
from tcr_tasks.engine import Engine

BATCHES = 50
UNREPAIRABLE = "not even the oracle can repair a stressed hour"


@flow(name="tcr-evaluate", persist_result=False)
def evaluate(
    out: str,
    quick: bool = False,
    tasks: list[Task] | None = None,
    parts: list[Part] | None = None,
    weather: str | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> dict[str, pd.DataFrame]:
    """Score every method on simulated studies, and return the tables. All but the timings is the same on every run.

    Args:
        out: Folder for the tables and plots.
        quick: One short study a task, which needs no pglib extra.
        tasks: Only these tasks.
        parts: Only these parts.
        weather: A year of weather for the rating task, in place of Greensboro's.
        workers: Local processes that share the studies.
        scheduler: Address of a Dask scheduler whose workers share the studies. They need `weather` at the same path.
    """
    began, folder, weather_file = time.monotonic(), Path(out), Path(weather).absolute() if weather else None
    trials = plan(QUICK if quick else FULL, tasks, parts, weather_file)
    with engine_for(workers, scheduler) as engine:
        folder.mkdir(parents=True, exist_ok=True)
        scores, left_out = _score(trials, engine)
    tables = summarise(scores)
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
    plots = draw_plots(tables, folder)
    record = {
        "quick": quick,
        "tasks": list(tables["runs"]["task"].unique()),
        "parts": list(tables["runs"]["part"].unique()),
        "weather": weather_file and weather_file.name,
        "studies": len(scores),
        "left_out": left_out,
        "seconds": round(time.monotonic() - began, 1),
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("tcr-grid", "numpy", "scipy", "highspy")},
        "files": [*(f"{name}.parquet" for name in tables), *(plot.name for plot in plots)],
    }
    (folder / "evaluation.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    _show_in_ui(headline(tables))
    return tables


def _score(trials: list[Trial], engine: Engine) -> tuple[list[Scores], list[str]]:
    """The scores in the order of `trials`, and the names of the studies that had no hour to score."""
    engine.say(f"Scoring {sum(len(trial.runs) for trial in trials)} runs on {len(trials)} simulated studies.")
    # Dealt like cards, so that every batch takes about as long as the next.
    count = min(len(trials), max(BATCHES, 4 * engine.width))
    batches = engine.map("evaluation", run_trials, [trials[first::count] for first in range(count)])
    scores = [batches[number % count][number // count] for number in range(len(trials))]
    left_out = [str(trial) for trial, score in zip(trials, scores, strict=True) if score is None]
    if len(left_out) == len(trials):
        raise InputError(Problem("evaluate", "", f"in every study, {UNREPAIRABLE}", "Try other weather."))
    for name in left_out:
        engine.say(f"Left out, as {UNREPAIRABLE}: {name}.")
    return [score for score in scores if score is not None], left_out


def _show_in_ui(tables: Mapping[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        create_table_artifact(json.loads(table.to_json(orient="records")), key=f"evaluation-{name}", description=name)
