"""`tcr data-docs`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tcr.errors import InputError, Problem
from tcr.store.store import DEFAULT_STORE, Store
from tcr_flows.options import StoreOption, StudyName
from tcr_flows.terminal import say

if TYPE_CHECKING:
    from tcr.store.failures import Failure
    from tcr.store.manifest import Manifest


def register(app: typer.Typer) -> None:
    app.command()(data_docs)


def data_docs(
    run: Annotated[str | None, typer.Option(metavar="ID", help="This run, published or failed.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the pages.")] = Path("tcr-data-docs"),
    show: Annotated[bool, typer.Option("--open", help="Also open them in a browser.")] = False,
    store: StoreOption = DEFAULT_STORE,
    study: StudyName = None,
) -> None:
    """Write a run's validation results as Great Expectations' Data Docs. By default, those of the latest run."""
    from tcr.store.failures import Failure
    from tcr.store.writing import require_writable
    from tcr_contracts.data_docs import write_data_docs

    opened = Store.open(store)
    require_writable(out, "--out")
    chosen = _choose(opened, study, run)
    validations = chosen.validations if isinstance(chosen, Failure) else opened.validations(chosen)
    if not validations:
        what = f"run {chosen.run_id} kept no validation results"
        why = "It failed before any expectation did" if isinstance(chosen, Failure) else "An earlier release made it"
        raise InputError(Problem(str(store), "", what, f"{why}. `tcr runs` lists the others."))
    index = write_data_docs(validations, f"{chosen.study}, run {chosen.run_id}", chosen.created, out)
    say(str(index))
    if show:
        typer.launch(index.absolute().as_uri())


def _choose(store: Store, study: str | None, run_id: str | None) -> Manifest | Failure:
    from tcr.store.failures import failures

    failed, published = failures(store, study), store.runs(study)
    if run_id:
        named = [each for each in failed if each.run_id.startswith(run_id) or each.run_id.endswith(run_id)]
        return named[0] if len(named) == 1 else store.run(run_id)
    last_sequence = published[-1].sequence if published else 0
    if since := [each for each in failed if each.validations and each.after >= last_sequence]:
        return since[-1]
    if not published:
        raise InputError(Problem(str(store.root), "", "there is no such run", "`tcr runs` lists the runs."))
    return published[-1]
