"""Calibrating case1354 under AC physics, beside an earlier commit on the same readings."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

import tcr
from benchmarks.histories import case1354, count_topologies
from benchmarks.measure import peak_gib, timed
from benchmarks.versions import checked_out, importing, without_settings
from tcr.simulation.folder import write_simulation
from tcr.simulation.scenario import Simulation
from tcr.simulation.score import score_findings, score_hours

EARLIER = "c151755"
SEEDS = (1008, 1009)
CALIBRATE = """
import sys, time, tcr
study = tcr.load_study(sys.argv[1])
began = time.process_time()
tcr.calibrate(study)
print(time.process_time() - began)
"""


def main() -> None:
    """The earlier commit is timed on one topology only: on a hundred it does not end within a quarter of an hour."""
    for seed in SEEDS:
        intact = case1354(seed)
        earlier_s = _earlier_seconds(intact)
        print(f"  seed {seed}: {EARLIER} takes {earlier_s:.0f} s on one topology", flush=True)
        for simulation in (intact, case1354(seed, "logged")):
            print(f"    {_figures(simulation, earlier_s)}", flush=True)


def maintenance() -> None:
    for seed in SEEDS:
        print(f"  seed {seed}: {_figures(case1354(seed, 'maintenance'))}", flush=True)


def _earlier_seconds(simulation: Simulation) -> float:
    with checked_out(EARLIER) as checkout, tempfile.TemporaryDirectory() as folder:
        study = write_simulation(simulation, folder)
        without_settings(study, "losses")
        command = [sys.executable, "-P", "-c", CALIBRATE, str(study)]
        return float(subprocess.check_output(command, env=os.environ | importing(checkout)))


def _figures(simulation: Simulation, earlier_s: float | None = None) -> str:
    study, truth = simulation.study, simulation.truth
    calibration, seconds = timed(lambda: tcr.calibrate(study))
    share = "" if earlier_s is None else f", {seconds / earlier_s:.2f} of that"
    timing = f"{count_topologies(simulation)} topologies in {seconds:.0f} s{share}, peak {peak_gib():.2f} GiB"

    certificates = tcr.repair_dispatch(study, calibration)
    ours, oracle = (score_hours(study, truth, run) for run in (certificates.setpoints, simulation.oracle))
    over = ours["cost"].sum() / oracle["cost"].sum() - 1
    statuses = certificates.decisions["status"].value_counts().to_dict()
    scores = f"F1 {score_findings(truth, calibration.findings).f1:.2f}, {ours['feasible'].mean():.0%} truly feasible"
    return f"{timing}; {scores} at {over:.1%} over the oracle's cost; {statuses}"
