"""How a run's time and memory grow with the archive of readings, and with the size of a study of each kind."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measure import timed
from benchmarks.waiting import tcr
from tcr import Repairer, load_study
from tcr.simulation.folder import write_simulation
from tcr.simulation.forecasts import simulate_forecasts
from tcr.simulation.grid import Features, simulate_grid
from tcr.simulation.market import with_market
from tcr.simulation.networks import benchmark_network
from tcr.simulation.scenario import Scenario, Simulation
from tcr.store.store import Store

HISTORY_DAYS, REPAIRER_HOURS = 60, 48
CALIBRATING = ("residuals", "discovery", "forecast_errors", "calibration")


def _case118(switched_on: Features, scenario: Scenario) -> Simulation:
    return simulate_grid(benchmark_network("pglib_opf_case118_ieee"), scenario, switched_on)


def _market(switched_on: Features, scenario: Scenario) -> Simulation:
    return with_market(_case118(switched_on, scenario), scenario)


KINDS: dict[str, Callable[[Scenario], Simulation]] = {
    "plain": partial(_case118, Features()),
    "switching": partial(_case118, Features(switching=True)),
    "currents": partial(_case118, Features(currents=True)),
    "remedial actions": partial(_case118, Features(shifters=True, curative=True)),
    "forecasts": simulate_forecasts,
    "schedules": partial(_case118, Features(schedules=True)),
    "bids and storage": partial(_market, Features()),
    "switches": partial(_case118, Features(switches=True)),
    "the last three": partial(_market, Features(schedules=True, switches=True)),
}


def scenario(scale: int) -> Scenario:
    return Scenario(history_hours=144 * scale, test_hours=24 * scale)


def stage_seconds(store: Path) -> dict[str, float]:
    return {stage.name: stage.seconds for stage in Store.open(store).runs()[-1].stages}


def archive() -> None:
    """A daily run on case118 with a meter file for each day: of its history alone, and of three years."""
    simulation = _case118(Features(), Scenario(history_hours=24 * HISTORY_DAYS, test_hours=4))
    for suffix in ("parquet", "csv"):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            study = write_simulation(simulation, folder / "study")
            study.write_text(study.read_text().replace("measurements.parquet", f"meters/*.{suffix}"))
            readings = pd.read_parquet(study.with_name("measurements.parquet"))
            for days in (HISTORY_DAYS + 30, 3 * 365):
                _write_days(readings, days, study.with_name("meters"), suffix)
                store = folder / f"store-{days}"
                first = tcr("run", study, "--store", store, folder=folder)
                reading_s = stage_seconds(store)["measurements"]
                cached = tcr("run", study, "--store", store, folder=folder)
                print(f"  {days} {suffix} files: {first}, reading {reading_s:.1f} s; cached {cached}", flush=True)


def features() -> None:
    """Each command, and one hour through `Repairer`, at the usual size and with ten times the history and hours."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, simulate in KINDS.items():
            print(f"  {label}")
            for scale in (1, 10):
                study = write_simulation(simulate(scenario(scale)), folder / f"{label}-{scale}")
                store = study.with_name("store")
                checked = tcr("check", study, folder=folder)
                first = tcr("run", study, "--store", store, folder=folder)
                seconds = stage_seconds(store)
                cached = tcr("run", study, "--store", store, folder=folder)
                print(
                    f"    size {scale}: check {checked.wall_s:.1f} s; first run {first}, of which calibrating "
                    f"{sum(seconds[stage] for stage in CALIBRATING):.1f} s and repairing {seconds['repair']:.1f} s; "
                    f"cached {cached.wall_s:.1f} s; Repairer {_hour_by_hour_ms(study, store):.1f} ms",
                    flush=True,
                )


def _hour_by_hour_ms(study_file: Path, store: Path) -> float:
    study, opened = load_study(study_file), Store.open(store)
    repairer = Repairer(study, opened.load(opened.runs()[-1], "calibration"))

    def by_hour(table: pd.DataFrame, key: str, column: str, ids: pd.Index) -> pd.DataFrame:
        return table.astype({key: str}).pivot(index="time", columns=key, values=column).reindex(columns=ids)

    given = {"load_mw": by_hour(study.loads, "bus", "p_mw", repairer.buses).fillna(0)}
    if "q_mvar" in study.loads:
        given["load_mvar"] = by_hour(study.loads, "bus", "q_mvar", repairer.buses).fillna(0)
    for column in study.candidates.columns.intersection(["p_mw", "p_min_mw", "p_max_mw"]):
        given[column] = by_hour(study.candidates, "unit", column, repairer.units)
    times = given["p_mw"].index
    stored = {"stored_mwh": study.network.units.loc[repairer.stores, "initial_mwh"]} if len(repairer.stores) else {}
    hours = [{name: table.loc[time].to_numpy() for name, table in given.items()} | {"time": time} for time in times]
    hours = [hour | stored for hour in hours[:REPAIRER_HOURS]]
    return 1e3 * timed(lambda: [repairer.repair(**hour) for hour in hours])[1] / len(hours)


def _write_days(readings: pd.DataFrame, count: int, folder: Path, suffix: str) -> None:
    """The last `count` days, of which those before the history repeat it."""
    folder.mkdir(exist_ok=True)
    days = [rows for _, rows in readings.groupby(readings["time"].dt.floor("D"))][::-1]
    for age in range(count):
        cycles, position = divmod(age, len(days))
        if not (path := folder / f"{age:04}.{suffix}").exists():
            rows = days[position].assign(time=days[position]["time"] - pd.Timedelta(days=cycles * len(days)))
            (rows.to_csv if suffix == "csv" else rows.to_parquet)(path, index=False)
