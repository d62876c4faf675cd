"""Switching as a remedy: beside OpenRAO, on a large grid, and on a grid that is not as its model says."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import tcr
from benchmarks.measure import peak_gib, timed
from benchmarks.workloads import Workload, pglib
from tcr.model.belief import Belief
from tcr.physics.bridges import bridges
from tcr.physics.dc import DcFlow
from tcr.simulation.grid import Features, busiest_switches, simulate_grid
from tcr.simulation.hours import CERTIFIED, certify
from tcr.simulation.networks import benchmark_network
from tcr.simulation.operation import Operation
from tcr.simulation.scenario import Scenario
from tcr.simulation.score import score_hours

PRICE = 20.0
PEER_HOURS, PEER_OUTAGES = 2, 2
SAFETY_SEEDS = {"case39_epri": range(901, 909), "case118_ieee": range(901, 903)}


def with_switches(work: Workload, count: int) -> Workload:
    """The switches are the lines whose opening would take most flow off those that the candidates overload."""
    network, operation = work.case.network, work.operation
    injection_mw = -operation.load_mw.copy()
    np.add.at(injection_mw.T, network.unit_index, operation.p_mw.T)
    dc = DcFlow(network)
    flow_mw = dc.flows(injection_mw)
    is_overloaded = abs(flow_mw) > network.lines["rating_mw"].to_numpy()
    redistribution = dc.redistribution_rows(np.arange(len(network.lines)))
    on_loop = np.flatnonzero(~bridges(network) & ~network.lines.index.isin(work.case.contingencies[:PEER_OUTAGES]))
    lodf = -redistribution[:, on_loop] / redistribution[on_loop, on_loop]
    relief_mw = -(((np.sign(flow_mw) * is_overloaded) @ lodf) * flow_mw[:, on_loop]).sum(axis=0)
    lines = network.lines.index[np.sort(on_loop[np.argsort(-relief_mw)[:count]])]
    return work.with_case(switches=pd.DataFrame({"line": lines, "cost": PRICE}))


def against_openrao() -> None:
    from benchmarks.powsybl_rao import open_rao, workload

    work = workload()
    work = with_switches(work.with_case(shifters=None, contingencies=work.case.contingencies[:PEER_OUTAGES]), 12)
    certificates, seconds = timed(work.repair, repeats=2)
    decisions = certificates.decisions
    print(f"{work.name}, 12 switches, {PEER_OUTAGES} outages, all units")
    print(f"  tcr: {1000 * seconds / len(decisions):.0f} ms an hour over a day, certificates included")

    # OpenRAO knows one hour at a time, so for the costs each hour begins as scheduled and pays for its own operations.
    congested = np.flatnonzero(decisions["cost"] + decisions["switching_saving"] > 0)
    hours = congested[np.linspace(0, len(congested) - 1, PEER_HOURS + 2).astype(int)[1:-1]]
    alone = [timed(work.take(np.array([hour])).repair) for hour in hours]
    alone_seconds = np.mean([own for _, own in alone])
    costs = [round(float(own.decisions["cost"].iloc[0]), 2) for own, _ in alone]
    print(f"    {PEER_HOURS} hours, each by itself: {1000 * alone_seconds:.0f} ms an hour, costs {costs}", flush=True)
    for provider in ("FastRao", "SearchTreeRao"):
        cost, overload_mw, peer_seconds = np.transpose([open_rao(work, hour, provider, 0.0) for hour in hours])
        ratios = peer_seconds.mean() / np.array([seconds / len(decisions), alone_seconds])
        print(f"  OpenRAO's {provider}: {peer_seconds.mean():.2f} s an hour, {ratios[0]:.0f} and {ratios[1]:.0f} times")
        print(f"    costs {cost.round(2).tolist()}, overloads left {overload_mw.round(3).tolist()} MW", flush=True)


def case1354(emergency_ratios: tuple[float, ...] = (2.0, 1.0)) -> None:
    """With the file's own ratings no hour is feasible, so the first day has them raised where nothing else helps."""
    for ratio in emergency_ratios:
        work = pglib("case1354_pegase", 24)
        network = replace(work.case.network, lines=work.case.network.lines.assign(emergency_ratio=ratio))
        work = work.with_case(network=network, contingencies=tuple(network.lines.index))
        work = _made_feasible(work) if ratio > 1 else work
        before, plain_seconds = timed(work.repair, repeats=2)
        after, seconds = timed(with_switches(work, 100).repair)
        print(f"  a day with every outage, rate B at {ratio:g} of rate A: {plain_seconds:.1f} s with no switches")
        print(f"    {seconds:.1f} s with 100, {seconds / plain_seconds:.1f} times; peak {peak_gib():.2f} GiB")
        for name, result in (("without", before), ("with", after)):
            statuses = result.decisions["status"].value_counts().to_dict()
            overload_mw = result.constraints.groupby(["time", "id"])["overload"].max().sum()
            print(f"    {name}: cost {result.decisions['cost'].sum():,.0f}, overload {overload_mw:,.0f} MW, {statuses}")


def _made_feasible(work: Workload) -> Workload:
    """Each line that the repair leaves overloaded is rated for that loading, and a little more."""
    network, flows = work.case.network, work.repair().constraints.query("kind == 'flow' and overload > 0")
    loading = (flows["value"].abs() / flows["limit"]).groupby(flows["id"]).max()
    rating_mw = network.lines["rating_mw"] * (1.05 * loading).reindex(network.lines.index, fill_value=1.0)
    return work.with_case(network=replace(network, lines=network.lines.assign(rating_mw=rating_mw)))


def safety() -> None:
    """Simulated grids with wrong reactances and dirty meters, judged on the true grid in the switched topologies."""
    for name, seeds in SAFETY_SEEDS.items():
        counts = []
        for seed in seeds:
            scenario = Scenario(seed=seed, field=True, test_hours=24)
            simulation = simulate_grid(benchmark_network(f"pglib_opf_{name}"), scenario, Features())
            study = simulation.study
            switches = busiest_switches(study.network, Operation.of(study))
            study = replace(study, switches=switches)  # type: ignore[call-arg]
            results = {
                "tcr": tcr.repair_dispatch(study),
                "the nominal model": certify(study, Belief.trusting(study.network), Operation.of(study)),
            }
            for method, result in results.items():
                decisions, switched = result.decisions, result.actions.query("kind == 'in_service'")
                scores = score_hours(study, simulation.truth, result.setpoints, result.actions)
                is_certified = decisions["status"].isin(CERTIFIED).to_numpy()
                counts.append(
                    {
                        "method": method,
                        "hours": len(decisions),
                        "certified": is_certified.sum(),
                        "switched": (is_certified & decisions["time"].isin(switched["time"])).sum(),
                        "unsafe": (is_certified & ~scores["feasible"].to_numpy()).sum(),
                        "cost": decisions["cost"].sum(),
                        "saving": decisions["switching_saving"].sum(),
                    }
                )
        print(f"{name}, {len(seeds)} seeds\n{pd.DataFrame(counts).groupby('method').sum().round()}", flush=True)
