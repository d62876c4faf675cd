"""How long a user waits for a command. Each is timed by the clock, so keep the machine idle."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import median_low
from typing import Any

from benchmarks.versions import checked_out, importing, without_settings
from tcr.simulation.folder import write_simulation
from tcr.simulation.grid import Features, simulate_grid
from tcr.simulation.networks import benchmark_network
from tcr.simulation.ratings import simulate_ratings
from tcr.simulation.scenario import Scenario
from tcr_flows.server import TemporaryServer

REPEATS = 5
IMPORT = "import pandas, scipy, prefect"
EARLIER = "2bc6d8e"


@dataclass(frozen=True, order=True)
class Cost:
    """What a command took. `cpu_s` counts its child processes too, and `peak_gib` is that of the largest."""

    wall_s: float
    cpu_s: float
    peak_gib: float

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s ({self.cpu_s:.1f} s of processor), peak {self.peak_gib:.2f} GiB"


@cache
def _prefect_home() -> tempfile.TemporaryDirectory[str]:
    """One with its database made, as after a user's first run."""
    home = tempfile.TemporaryDirectory()
    script = "from tcr_flows.server import TemporaryServer\nwith TemporaryServer() as server: server.wait_for_url()"
    subprocess.run([sys.executable, "-c", script], env=_environment(home.name), check=True)
    return home


def _environment(prefect_home: str) -> dict[str, str]:
    others = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    return others | {"PREFECT_HOME": prefect_home}


def python(*arguments: object, folder: Path, checkout: Path | None = None, api_url: str | None = None) -> Cost:
    """Run Python in `folder`, with no server configured unless `api_url` names one."""
    environment = _environment(_prefect_home().name) | ({"PREFECT_API_URL": api_url} if api_url else {})
    if checkout:
        environment |= importing(checkout)
    with tempfile.TemporaryFile("w+") as said:
        began = time.perf_counter()
        command = [sys.executable, "-P", *map(str, arguments)]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        # Code 3 publishes too, with an infeasible hour.
        if process.returncode not in (0, 3):
            said.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{said.read()}")
    return Cost(
        wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    )


def tcr(*arguments: object, **how: Any) -> Cost:
    return python("-m", "tcr_flows", *arguments, **how)


def small_study() -> None:
    """`tcr check` and a fully cached `tcr run` against the libraries' import."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = write_simulation(simulate_ratings(Scenario(test_hours=48)), folder / "study")
        tcr("run", study, folder=folder)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        with TemporaryServer() as server:
            commands = {
                "tcr check": partial(tcr, "check", study),
                "a cached tcr run": partial(tcr, "run", study),
                "the same with a server up": partial(tcr, "run", study, api_url=server.wait_for_url()),
            }
            timed = [partial(python, "-c", IMPORT), *commands.values()]
            rounds = [[command(folder=folder) for command in timed] for _ in range(REPEATS)]
    imported, *costs = map(median_low, zip(*rounds, strict=True))
    print(f"  RTS-GMLC with weather ratings; `{IMPORT}` takes {imported}")
    for command, cost in zip(commands, costs, strict=True):
        print(f"    {command}: {cost.wall_s / imported.wall_s:.1f} times that; {cost}")


def large_grid() -> None:
    """A first `tcr run` on case9241 with 360 hours of history, on several seeds and both kinds of dispatch."""
    print("  case9241, 360 hours of history and 24 to repair")
    for seed, merit_order in ((2, False), (3, True), (4, True)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            # In a process of its own: a child's peak memory begins at its parent's.
            script = f"import sys, benchmarks.waiting as w; w.write_case9241(sys.argv[1], {seed}, {merit_order})"
            subprocess.run([sys.executable, "-c", script, folder / "study"], check=True)
            ours = tcr("run", "study", "--store", "ours", folder=folder)
            print(f"    seed {seed}, {'pure merit order' if merit_order else 'mixed dispatch'}: {ours}", flush=True)
            with checked_out(EARLIER) as checkout:
                theirs = tcr("run", "study", "--store", "theirs", folder=folder, checkout=checkout)
            ratios = (
                f"{theirs.wall_s / ours.wall_s:.1f} times as long, {theirs.cpu_s / ours.cpu_s:.1f} by the processor"
            )
            print(f"      {EARLIER}: {theirs}; {ratios}", flush=True)


def write_case9241(folder: str, seed: int, merit_order: bool) -> None:
    network = benchmark_network("pglib_opf_case9241_pegase")
    scenario = Scenario(seed=seed, faults=20, test_hours=24)
    study = write_simulation(simulate_grid(network, scenario, Features(merit_order=merit_order)), folder)
    without_settings(study, "limit", "losses")
