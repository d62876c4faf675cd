"""The pipeline's own repair stage: inputs read, three repairs an hour, cost split, contracts and tables written."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import psutil

from benchmarks import baselines
from benchmarks.measure import timed
from benchmarks.workloads import YEAR, Workload, pglib
from tcr.io.study.study_file import read_study_file
from tcr.model.timeline import Timeline
from tcr.physics.dc import DcFlow
from tcr.simulation.folder import units_table, write_simulation
from tcr.simulation.networks import benchmark_network
from tcr.simulation.reactances import simulate_reactances
from tcr.simulation.scenario import Scenario, Simulation
from tcr.store.writing import writing
from tcr_flows.pipeline import run_study
from tcr_tasks.engine import Engine

T = TypeVar("T")
BASELINE_HOURS, REPEATS = 300, 3
# Of a unit's size, in an hour. The workload's merit order turns units on and off, so this binds in most days.
RAMP_SHARE = 0.5


class _Watcher(Engine):
    """Notes the repair stage's processor time, and how far it raises the memory in use."""

    def step(self, name: str, work: Callable[[], T], **how: object) -> T:
        if name != "repair":
            return work()
        process, done = psutil.Process(), threading.Event()
        sizes = [process.memory_info().rss]

        def watch() -> None:
            while not done.wait(0.02):
                sizes.append(process.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        result, self.seconds = timed(work)
        done.set()
        self.added_mib = (max(sizes) - sizes[0]) / 2**20
        return result


def _run(
    simulation: Simulation, work: Workload, *, ramps: bool = False, switching: pd.DataFrame | None = None
) -> _Watcher:
    """The simulation's history, followed by the workload's hours."""
    times = pd.date_range(simulation.study.candidates["time"].min(), periods=len(work.operation.times), freq="h")
    candidates, loads = replace(work, operation=replace(work.operation, times=times)).tables()
    with tempfile.TemporaryDirectory() as name:
        folder, engine = Path(name), _Watcher()
        study_file = write_simulation(simulation, folder)
        units = units_table(work.case.network, reactive=False)
        if ramps:
            units["ramp_mw_per_h"] = RAMP_SHARE * units["p_max_mw"]
        units.to_csv(folder / "units.csv", index=False)
        candidates.to_parquet(folder / "candidates.parquet")
        loads.to_parquet(folder / "loads.parquet")
        if switching is not None:
            switching.to_parquet(folder / "switching.parquet")
            study_file.write_text(
                study_file.read_text().replace("[inputs]", '[inputs]\nswitching = "switching.parquet"')
            )
        with writing(folder / "store") as store:
            engine.whole_s = timed(lambda: run_study(store, read_study_file(study_file), engine))[1]
    return engine


def main() -> None:
    simulation = simulate_reactances(benchmark_network("pglib_opf_case118_ieee"), Scenario(test_hours=24))
    work = pglib("case118_ieee", 3 * YEAR)
    _run(simulation, work.take(np.s_[:24]))  # its imports are not timed
    print("  case118 with seven wrong reactances")
    for hours in (YEAR // 10, YEAR, 3 * YEAR):
        # In turns, since a shared machine's speed drifts.
        rounds = [
            (baselines.dense_scipy(work.take(np.s_[:BASELINE_HOURS]))[1], _run(simulation, work.take(np.s_[:hours])))
            for _ in range(REPEATS)
        ]
        baseline_ms = 1e3 * np.mean([seconds for seconds, _ in rounds]) / BASELINE_HOURS
        ours_ms = 1e3 * np.mean([stage.seconds for _, stage in rounds]) / hours
        print(
            f"    {hours} hours: {ours_ms:.2f} ms an hour against {baseline_ms:.1f} for one dense SciPy LP, "
            f"{baseline_ms / ours_ms:.1f} times its speed; the stage adds {rounds[0][1].added_mib:.0f} MiB",
            flush=True,
        )


def ramps() -> None:
    """With ramps the stage's time should follow the hours, and its memory should not."""
    simulation = simulate_reactances(benchmark_network("pglib_opf_case118_ieee"), Scenario(test_hours=24))
    work = pglib("case118_ieee", YEAR)
    _run(simulation, work.take(np.s_[:48]), ramps=True)  # its imports are not timed
    for hours in (YEAR // 10, YEAR):
        stage = _run(simulation, work.take(np.s_[:hours]), ramps=True)
        print(f"  case118 with ramps, {hours} hours: {stage.seconds:.1f} s; adds {stage.added_mib:.0f} MiB", flush=True)


def switching() -> None:
    """A year in which one lightly loaded line after another is out for a day, beside the year with none."""
    simulation = simulate_reactances(benchmark_network("pglib_opf_case118_ieee"), Scenario(test_hours=24))
    work = pglib("case118_ieee", YEAR)
    log = _maintenance(work, simulation.study.candidates["time"].min())
    _run(simulation, work.take(np.s_[:24]), switching=log)  # its imports are not timed
    one, many = _run(simulation, work), _run(simulation, work, switching=log)
    times = pd.date_range(log["start"].min(), periods=YEAR, freq="h")
    count = len(Timeline(log).variants(work.case.network, times, 1.0).networks)
    print(
        f"  a year of case118 with {count} topologies: the run takes {many.whole_s:.1f} s, "
        f"{many.whole_s / one.whole_s:.1f} times as long as with one; its repair stage {many.seconds:.1f} s, "
        f"{many.seconds / one.seconds:.1f} times"
    )


def _maintenance(work: Workload, first: pd.Timestamp) -> pd.DataFrame:
    """Two lines are out at any time, each for two days, and no two split the grid."""
    network, random = work.case.network, np.random.default_rng(0)
    flow_mw = DcFlow(network).flows(work.take(np.s_[:48]).operation.injections(network)[0])
    light = np.flatnonzero(abs(flow_mw).max(axis=0) < 0.2 * network.lines["rating_mw"])
    lines = [light[0]]
    while len(lines) < 365:
        line = random.choice(light)
        remaining = network.switched(~np.isin(np.arange(len(network.lines)), [lines[-1], line]))
        if line not in lines[-2:] and len(remaining.references) == 1:
            lines.append(line)
    start = first + pd.to_timedelta(np.arange(len(lines)), "D")
    end = start + pd.Timedelta(days=2)
    return pd.DataFrame({"line": network.lines.index[lines], "start": start, "end": end, "in_service": False})
