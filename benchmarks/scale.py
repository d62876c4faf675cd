"""Large grids and long histories. Peak memory includes the simulator that makes the input."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pandas as pd

import tcr
from benchmarks.measure import peak_gib, timed
from benchmarks.workloads import pglib
from tcr.model.timeline import Timeline
from tcr.simulation.grid import Features, simulate_grid
from tcr.simulation.networks import benchmark_network
from tcr.simulation.reactances import simulate_reactances
from tcr.simulation.scenario import Scenario, Simulation
from tcr.simulation.score import score_findings, score_hours


def _calibrate_and_repair(name: str, *, with_outages: bool = False) -> None:
    simulation = simulate_reactances(benchmark_network(f"pglib_opf_{name}"), Scenario(faults=20, test_hours=24))
    if with_outages:
        study = simulation.study
        lines = study.network.lines.assign(emergency_ratio=2.0)
        study = replace(study, network=replace(study.network, lines=lines), contingencies=tuple(lines.index))
        simulation = replace(simulation, study=study)
    _score(name, simulation, 360)


def _score(name: str, simulation: Simulation, history_hours: int) -> None:
    study, truth = simulation.study, simulation.truth
    calibration, calibrating = timed(lambda: tcr.calibrate(study))
    certificates, repairing = timed(lambda: tcr.repair_dispatch(study, calibration))
    statuses = certificates.decisions["status"]
    print(f"  {name}: {history_hours} hours calibrated in {calibrating:.0f} s")
    print(f"    {len(statuses)} hours repaired in {repairing:.0f} s")
    print(f"    peak {peak_gib():.2f} GiB; {statuses.value_counts().to_dict()}")
    if study.contingencies:
        # The oracle and the score know the intact grid only.
        return
    ours, oracle = (score_hours(study, truth, run) for run in (certificates.setpoints, simulation.oracle))
    over = ours["cost"].sum() / oracle["cost"].sum() - 1
    found = score_findings(truth, calibration.findings)
    print(f"    {ours['feasible'].mean():.1%} truly feasible at {over:.1%} over the oracle's cost; F1 {found.f1:.2f}")


def case9241() -> None:
    _calibrate_and_repair("case9241_pegase")


def case30000() -> None:
    _calibrate_and_repair("case30000_goc")


def case2869_outages() -> None:
    work = pglib("case2869_pegase", 24)
    certificates, seconds = timed(work.with_case(contingencies=tuple(work.case.network.lines.index)).repair)
    statuses = certificates.decisions["status"].value_counts().to_dict()
    print(f"  a day with all outages: {seconds:.0f} s, peak {peak_gib():.2f} GiB; {statuses}")
    print("  the same with margins, where a line may carry twice its rating after an outage:")
    _calibrate_and_repair("case2869_pegase", with_outages=True)


def topologies() -> None:
    """A year of history on case118, with one topology and with maintenance that the log has right."""
    network, year = benchmark_network("pglib_opf_case118_ieee"), Scenario(history_hours=8760, test_hours=4)
    seconds = []
    for switching in (False, True):
        simulation = simulate_grid(network, year, Features(switching=switching))
        study = simulation.truth.told_to(simulation.study)
        study = replace(study, settings=study.settings.model_copy(update={"history_days": 365}))
        seconds.append(timed(partial(tcr.calibrate, study), repeats=2)[1])
    times = pd.DatetimeIndex(study.measurements["time"].unique())
    count = len(Timeline(study.switching).variants(network, times, 1.0).networks)
    print(f"  {count} topologies: {seconds[1] / seconds[0]:.1f} times one ({seconds[0]:.1f} s to {seconds[1]:.1f} s)")

    with_gaps = replace(study, switching=simulation.study.switching)
    calibration, searching = timed(partial(tcr.calibrate, with_gaps))
    found = score_findings(simulation.truth, calibration.findings)
    print(f"    with outages missing from the log: {searching:.1f} s, F1 {found.f1:.2f}")


def growth() -> None:
    network = benchmark_network("pglib_opf_case118_ieee")
    studies = [simulate_reactances(network, Scenario(history_hours=hours, test_hours=4)).study for hours in (144, 1440)]
    short, long = (timed(partial(tcr.calibrate, study), repeats=2)[1] for study in studies)
    print(f"  ten times the history: {long / short:.1f} times the time ({short:.2f} s to {long:.2f} s)")
