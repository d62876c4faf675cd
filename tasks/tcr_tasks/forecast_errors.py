"""How far past forecasts of load and availability were from what came."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tcr.store.entry import Entry, Output
from tcr.store.kept import KeptForecast
from tcr_tasks.stage import Job, stage

if TYPE_CHECKING:
    from tcr.store.hours import Window

# The kinds of reading that say what really came.
OUTCOMES = ("load_mw", "available_mw")


@stage(study=["model"], settings=["tcr.calibration.forecasts.history"])
def forecast_errors(
    job: Job, grid: Entry, outcomes: Entry | None, forecasts: Entry | None, kept: list[KeptForecast], history: Window
) -> Output:
    """`outcomes` are the measurements, if they hold any of `OUTCOMES`. The calibration passes on what this remarks."""
    from tcr.calibration.forecasts.history import forecast_errors as learn
    from tcr.calibration.forecasts.kept import forecasts_of, merge_forecasts
    from tcr.model.aliases import by_kind, with_new_ids

    network = grid.load()
    earlier = [with_new_ids(forecasts_of(*each.tables()), by_kind(network.aliases)) for each in kept]
    merged = merge_forecasts(forecasts and forecasts.rows(*history), earlier)
    readings = outcomes and outcomes.rows(*history, kinds=OUTCOMES)
    errors = learn(network, merged, readings, history[1], job.study.settings, job.study.model)
    return Output(errors, {"risk": errors.notes[0]})
