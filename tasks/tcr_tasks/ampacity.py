"""The lines that follow the weather, ready to be rated for any hour."""

from __future__ import annotations

from dataclasses import replace

from tcr.errors import InputError
from tcr.store.entry import Entry, Output
from tcr_tasks.stage import Job, load, stage


@stage(settings=["tcr.physics.ampacity.ratings"])
def ampacity(job: Job, grid: Entry, weather: Entry, **tables: Entry | None) -> Output:
    """`tables` are the inputs that are declared for the ratings."""
    from tcr.physics.ampacity.ratings import rate_lines
    from tcr_contracts import guards

    network = grid.load()
    frames = {name: load(entry) for name, entry in tables.items()}
    try:
        ratings = rate_lines(network, weather=weather.load(), settings=job.study.settings, **frames)
    except InputError as error:
        named = (replace(each, file=job.source(each.file)) if each.file in tables else each for each in error.problems)
        raise InputError(*named) from None
    return Output(ratings, {}, guards.ratings(ratings, network), ratings.notes, ratings.warnings)
