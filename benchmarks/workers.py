"""What a second core gains, and that local or Dask workers give the very same certificates. Timed by the clock."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from distributed import LocalCluster

from benchmarks.calibration import SEEDS
from benchmarks.growth import KINDS, scenario
from benchmarks.histories import case1354
from benchmarks.waiting import tcr
from tcr import Calibration, Study, calibrate
from tcr.simulation.folder import write_simulation
from tcr.simulation.networks import benchmark_network
from tcr.simulation.reactances import simulate_reactances
from tcr.simulation.scenario import Scenario, Simulation
from tcr.store.manifest import Manifest
from tcr.store.store import Store

# Of a unit's size, in an hour.
RAMP_SHARE = 0.5


def calibration() -> None:
    case2869 = benchmark_network("pglib_opf_case2869_pegase")
    studies: dict[str, Callable[[int], Simulation]] = {
        "case1354 in AC, 144 hours": case1354,
        "case118 in AC, 720 hours": lambda seed: KINDS["currents"](
            Scenario(seed=seed, history_hours=720, test_hours=1)
        ),
        "case2869 in DC, 720 hours": lambda seed: simulate_reactances(
            case2869, Scenario(seed=seed, faults=20, history_hours=720, test_hours=1)
        ),
    }
    for seed in SEEDS:
        for label, simulate in studies.items():
            study = simulate(seed).study
            (alone, one_s), (shared, two_s) = (_calibrated(study, workers) for workers in (1, 2))
            pd.testing.assert_frame_equal(alone.findings, shared.findings, check_exact=True)
            pd.testing.assert_frame_equal(alone.meters, shared.meters, check_exact=True)
            seconds = f"{one_s:.1f} s on one core and {two_s:.1f} s on two"
            print(f"  {label}, seed {seed}: {seconds}, {one_s / two_s:.2f} times as fast", flush=True)


def _calibrated(study: Study, workers: int) -> tuple[Calibration, float]:
    began = time.perf_counter()
    return calibrate(study, workers=workers), time.perf_counter() - began


def dask() -> None:
    """Each kind of study at ten times its usual size, with ramps."""
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        for label, simulate in KINDS.items():
            with tempfile.TemporaryDirectory() as name:
                study = write_simulation(simulate(scenario(10)), Path(name) / "study")
                units = pd.read_csv(study.with_name("units.csv"), dtype={"unit": str, "bus": str})
                units["ramp_mw_per_h"] = RAMP_SHARE * units["p_max_mw"].clip(lower=1)
                units.to_csv(study.with_name("units.csv"), index=False)
                runs = []
                for options in ((), ("--workers", 2), ("--scheduler", cluster.scheduler_address)):
                    runs.append(_run(study, "store", *options).stage("repair"))
                    shutil.rmtree(Path(name) / "store" / "stages" / "repair")
            assert len({run.digest for run in runs}) == 1, "workers changed the certificates"
            seconds = ", ".join(f"{run.seconds:.1f}" for run in runs)
            print(f"  {label}: the same repair alone, on two processes and on Dask, in {seconds} s", flush=True)


def _run(study: Path, store: str, *options: object) -> Manifest:
    folder = study.parents[1]
    tcr("run", study, "--store", store, *options, folder=folder)
    return Store.open(folder / store).runs()[-1]
