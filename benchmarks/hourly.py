"""A day with a network file for each hour, beside the same day on one network."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from benchmarks.measure import timed
from benchmarks.workloads import Workload, pglib
from tcr.io.networks.matpower_writer import write_matpower
from tcr.io.study.study_file import read_study_file
from tcr.model.network import Network
from tcr.physics.bridges import bridges
from tcr.store.writing import writing
from tcr_flows.pipeline import run_study
from tcr_tasks.engine import Engine

T = TypeVar("T")
HOURS, OUTAGES = 24, 100


class _Clock(Engine):
    """Notes each stage's processor time."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: dict[str, float] = {}

    def step(self, name: str, work: Callable[[], T], **how: object) -> T:
        result, self.seconds[name] = timed(work)
        return result


def _hour(work: Workload, hour: int, meshed: np.ndarray) -> Network:
    """Every hour has another line open, and other taps, voltage set points and ratings."""
    network, operation, random = work.case.network, work.operation, np.random.default_rng(hour)
    lines, buses = network.lines.copy(), network.buses
    lines.loc[lines.index[meshed[hour]], "in_service"] = False
    lines["tap"] *= np.where(lines["tap"] == 1, 1.0, 1 + 0.0125 * random.integers(-1, 2, len(lines)))
    lines["rating_mw"] *= 1 + 0.03 * np.cos(2 * np.pi * hour / HOURS)
    buses = buses.assign(load_mw=operation.load_mw[hour], v_set_pu=buses["v_set_pu"] + 0.0005 * hour)
    return replace(network, lines=lines, buses=buses, units=network.units.assign(p_mw=operation.p_mw[hour]))


def _seconds(folder: Path, name: str, inputs: str) -> tuple[float, float, str]:
    """For the whole run beyond reading the network files, and for its repair. Then the statuses of its hours."""
    study_file, clock = folder / f"{name}.toml", _Clock()
    study_file.write_text(f"[inputs]\n{inputs}\n")
    with writing(folder / name) as store:
        run, whole_s = timed(lambda: run_study(store, read_study_file(study_file), clock))
    return whole_s - clock.seconds.get("network_files", 0.0), clock.seconds["repair"], str(run.statuses)


def main() -> None:
    work = pglib("case1354_pegase", HOURS)
    network = work.case.network
    network = replace(network, lines=network.lines.assign(rating_mw=1.25 * network.lines["rating_mw"]))
    work = work.with_case(network=network)
    meshed = np.random.default_rng(0).permutation(np.flatnonzero(~bridges(network)))
    numbers = {unit: str(row + 1) for row, unit in enumerate(network.units.index)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "hours").mkdir()
        write_matpower(network, folder / "grid.m", "simulated")
        for hour, time in enumerate(work.operation.times):
            write_matpower(_hour(work, hour, meshed), folder / f"hours/{time:%Y%m%dT%H%MZ}.m", "simulated")
        candidates, loads = work.tables()
        candidates.assign(unit=candidates["unit"].map(numbers)).to_parquet(folder / "candidates.parquet")
        loads.to_parquet(folder / "loads.parquet")
        (folder / "outages.csv").write_text("\n".join(["line", *(str(line + 1) for line in meshed[-OUTAGES:])]))

        one = 'network = "grid.m"\ncandidates = "candidates.parquet"\nloads = "loads.parquet"'
        _seconds(folder, "warm", one)
        for title, more in (("intact", ""), (f"{OUTAGES} outages", '\ncontingencies = "outages.csv"')):
            one_s, one_repair_s, one_hours = _seconds(folder, f"one {title}", one + more)
            each_s, each_repair_s, each_hours = _seconds(folder, f"each {title}", 'network = "hours/*.m"' + more)
            print(
                f"case1354, {title}: {each_s:.1f} s on {HOURS} networks and {one_s:.1f} s on one, {each_s / one_s:.2f} "
                f"times as long. The repair alone takes {each_repair_s:.1f} and {one_repair_s:.1f} s. "
                f"Hours: {each_hours} and {one_hours}."
            )
