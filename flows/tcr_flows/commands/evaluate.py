"""`tcr evaluate`."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Annotated

import typer

from tcr.errors import InputError, Problem
from tcr.simulation.evaluation.names import Part, Task
from tcr_flows.options import Scheduler, Workers
from tcr_flows.terminal import say

HEADINGS = {
    "methods": "Methods",
    "ablations": "Ablations",
    "validity": "Promised and achieved error rates",
    "sound": "Sound models",
}


def register(app: typer.Typer) -> None:
    app.command()(evaluate)


def evaluate(
    quick: Annotated[bool, typer.Option("--quick", help="One short study a task; needs no extra.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables and plots.")] = Path("tcr-evaluation"),
    task: Annotated[list[Task] | None, typer.Option(help="Only this task. May be repeated.")] = None,
    part: Annotated[list[Part] | None, typer.Option(help="Only this part. May be repeated.")] = None,
    weather: Annotated[Path | None, typer.Option(metavar="FILE", help="A year of weather for the rating task.")] = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
) -> None:
    """Run the benchmark tasks, baselines, ablations and sweeps on simulated studies.

    A full run takes about an hour and a half on one core, and needs the pglib extra.
    """
    from tcr.simulation.evaluation.plan import FULL, QUICK, plan
    from tcr.simulation.evaluation.tables import headline
    from tcr_flows.server import prefect_server

    if scheduler and workers > 1:
        raise typer.BadParameter("give --workers or --scheduler, not both")
    if out.exists() and not out.is_dir():
        raise InputError(Problem(str(out), "", "this is a file, not a folder", "Give --out a folder."))
    plan(QUICK if quick else FULL, task, part, weather)  # refuses before a server is started for nothing
    with prefect_server(lambda: importlib.import_module("tcr_flows.evaluate")):
        from tcr_flows.evaluate import evaluate as evaluation_flow

        tables = evaluation_flow(str(out), quick, task, part, str(weather) if weather else None, workers, scheduler)
    for name, table in headline(tables).items():
        say(HEADINGS[name], table.to_string(index=False, na_rep="-"), "")
    if quick:
        say("A quick run has too few studies to judge any method or promise by.")
    say(f"Tables and plots are in {out}.")
