"""`tcr check`, `tcr verify` and `tcr prune`. None of them starts a Prefect server."""

from __future__ import annotations

import datetime as dt
import os
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from tcr.errors import InputError
from tcr.store.store import DEFAULT_STORE, Store
from tcr_flows.options import Date, StoreOption, StudyArgument
from tcr_flows.terminal import FAULT, mention, say

MOST_FAULTS = 50


def register(app: typer.Typer) -> None:
    for command in (check, verify, prune):
        app.command()(command)


def check(study: StudyArgument, date: Date = None) -> None:
    """Validate a study's inputs and say how they were understood."""
    from tcr.io.study.study_file import outline_of
    from tcr_flows.wording import put_on_clock

    try:
        _check(study, date)
    except InputError as error:
        put_on_clock(error, outline_of(study).timezone)
        raise


def _check(study: Path, date: dt.date | None) -> None:
    from tcr.io.study.running import INPUT_TABLES
    from tcr.io.study.study_file import inspect_study_file
    from tcr_flows.describe import describe_inputs
    from tcr_flows.inputs import read_inputs
    from tcr_tasks.engine import Engine
    from tcr_tasks.expectations import check_expectations
    from tcr_tasks.stage import Run

    study_file, problems = inspect_study_file(study)
    if problems:
        from tcr.io.study.load import load_study

        load_study(study)  # raises these together with the problems of the tables
    with tempfile.TemporaryDirectory(prefix="tcr-check-") as scratch:
        run = Run(Store(Path(scratch)), study_file, Engine())
        hours = read_inputs(run, [date] if date else [], fetch=False).hours
        # A forecast is not fetched here, so the weather is not yet whole.
        check_expectations(
            run, set(INPUT_TABLES) - ({"weather", "weather_forecasts"} if study_file.forecast else set())
        )
        say(*describe_inputs(run, hours))


def verify(
    store: StoreOption = DEFAULT_STORE,
    run: Annotated[str | None, typer.Option(metavar="ID", help="Re-check only this run's certificates.")] = None,
) -> None:
    """Check every digest, then every certificate, without a solver."""
    from tcr.store.verify import verify_store
    from tcr.store.writing import locked

    opened = Store.open(store)
    # A run that publishes halfway through would look like damage. A read-only store has no such runs, and no lock.
    with locked(opened, mention) if os.access(opened.root, os.W_OK) else nullcontext():
        verdict = verify_store(opened, opened.run(run).run_id if run else None, mention)
    for line in verdict.unchecked:
        say(f"Not checked: {line}")
    if faults := verdict.faults:
        more = [f"and {len(faults) - MOST_FAULTS} more"] * (len(faults) > MOST_FAULTS)
        say(*faults[:MOST_FAULTS], *more, f"Verification FAILED. Faults: {len(faults)}.")
        raise typer.Exit(FAULT)
    say(f"Verified. Files: {verdict.files}. Runs: {verdict.runs}. Certified intervals: {verdict.intervals}.")
    if verdict.not_safe:
        say(f"Intervals among those that state a risk of 1, and are not shown to be safe: {verdict.not_safe}.")
    if verdict.pruned:
        say(f"Pruned runs, of which only the digests could be checked: {verdict.pruned}.")


def prune(
    store: StoreOption = DEFAULT_STORE,
    keep: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Keep only runs with a current day, and each study's last N."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
) -> None:
    """Remove the stage files that no kept run needs."""
    from tcr.store import prune as pruning
    from tcr.store.writing import writing

    with writing(Store.open(store).root, mention, adding=False) as opened:
        plan = pruning.plan_pruning(opened, keep)
        if not dry_run:
            pruning.prune(opened, plan)
    say(
        f"{'Would remove' if dry_run else 'Removed'} {len(plan.folders)} stage outputs, {plan.size_bytes / 1e6:.1f} MB."
    )
    if plan.runs:
        say(f"Superseded runs that stay readable, but whose model goes: {len(plan.runs)}.")
