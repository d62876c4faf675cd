"""AC outages beside lightsim2grid's contingency analysis, which is compiled and solves with KLU."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.lightsim_model import analyse, to_lightsim
from benchmarks.measure import peak_gib, timed
from benchmarks.workloads import Workload, pglib
from tcr.arrays import Complexes, Floats, Ints
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.physics.ac import AcFlow
from tcr.physics.ac_outages import AcOutages, outage_blocks
from tcr.physics.aftermath import Aftermath
from tcr.physics.quantities import loading
from tcr.simulation.networks import benchmark_network
from tcr.simulation.operation import Operation

# pandapower's cases, which come with a dispatch that has an AC solution.
CASES = ("case118", "case1354pegase", "case2869pegase", "case9241pegase")
SEEDS = (0, 1)
MOST_OUTAGES = 2000
# Voltages after an outage must agree to this.
AGREEMENT_PU = 1e-6

DAY_CASE = "case2869_pegase"
# PGLib's rate B is its rate A, at which no dispatch of this case survives a great many of its outages.
EMERGENCY_RATIO = 1.8
CHECKED_HOURS = 4


def one_hour(cases: tuple[str, ...] = CASES, most_outages: int = MOST_OUTAGES) -> None:
    """Each seed has its own loads, and on a large grid its own sample of the line outages."""
    for name in cases:
        network = benchmark_network(name)
        for seed in SEEDS:
            random = np.random.default_rng(seed)
            lines = np.sort(random.permutation(len(network.lines))[:most_outages])
            _compare(f"{name}, seed {seed}", network, lines, *_injections(network, random))


def _injections(network: Network, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The file's own hour, with each load off by a few percent and the same total."""
    load_mw, load_mvar = network.own_loads(with_shunts=False)
    factor = random.lognormal(0, 0.02, len(load_mw))
    factor *= load_mw.sum() / (factor @ load_mw)
    unit_mw = np.bincount(network.unit_index, network.units["p_mw"], len(load_mw))
    unit_mvar = np.bincount(network.unit_index, network.units["q_mvar"], len(load_mw))
    return unit_mw - factor * load_mw, unit_mvar - factor * load_mvar


def _compare(title: str, network: Network, lines: Ints, injection_mw: Floats, injection_mvar: Floats) -> None:
    ours_pu, seconds = timed(partial(_voltages_after, network, lines, injection_mw, injection_mvar))
    model = to_lightsim(network, injection_mw, injection_mvar)
    intact = AcFlow(network).solve(injection_mw[None], injection_mvar[None])
    (theirs, _), peer_seconds = timed(partial(analyse, model, lines, intact.voltage[0]))

    # lightsim2grid gives 0 for a bus that is cut off, and for an outage that it did not solve.
    is_theirs = abs(theirs) > 0
    is_ours = np.isfinite(ours_pu)
    difference_pu = abs(ours_pu - abs(theirs))[is_theirs & is_ours].max()
    print(
        f"  {title}, {len(lines):,} outages: {1e3 * seconds / len(lines):.2f} ms each, "
        f"{seconds / peer_seconds:.2f} times lightsim2grid's {1e3 * peer_seconds / len(lines):.2f} ms; "
        f"solved {is_ours.all(axis=1).sum():,} to its {is_theirs.any(axis=1).sum():,}, within {difference_pu:.0e} pu",
        flush=True,
    )
    assert difference_pu < AGREEMENT_PU


def _voltages_after(network: Network, lines: Ints, injection_mw: Floats, injection_mvar: Floats) -> Floats:
    """From the network to every line's current, as the repair does it. The reference bus takes all slack."""
    flow = AcFlow(network)
    intact = flow.solve(injection_mw[None], injection_mvar[None])
    solver = AcOutages(flow, intact, None, -injection_mvar[None])
    voltages_pu = []
    for block in outage_blocks(len(lines), network, 1):
        outages = [Aftermath(network, Contingency(line, (line,))).outage for line in network.lines.index[lines[block]]]
        shape = len(outages), *intact.voltage.shape
        state = solver.solve(outages, np.broadcast_to(injection_mw, shape), np.broadcast_to(injection_mvar, shape))
        loading(network, state, "current")
        voltages_pu.append(state.voltage_pu[:, 0])
    return np.concatenate(voltages_pu)


def secured_day(name: str = DAY_CASE, n_hour: int = 24, most_checked: int = MOST_OUTAGES) -> None:
    """From the candidates to certificates. lightsim2grid checks a sample of the outages in a sample of the hours."""
    for seed in SEEDS:
        work = _every_outage(name, n_hour, seed)
        network = work.case.network
        certificates, seconds = timed(work.repair)
        statuses = certificates.decisions["status"].value_counts().to_dict()
        n_outage = len(work.case.contingencies)
        print(f"  {name}, seed {seed}, {n_outage:,} outages: {seconds:.0f} s, peak {peak_gib():.2f} GiB; {statuses}")

        repaired = work.operation.with_setpoints(network, certificates.setpoints)
        random = np.random.default_rng(seed)
        listed = network.lines.index.get_indexer(work.case.contingencies)
        checked_hours = np.unique(np.linspace(0, n_hour - 1, CHECKED_HOURS).astype(int))
        peer_seconds = []
        for hour in checked_hours:
            lines = np.sort(random.permutation(listed)[: most_checked // len(checked_hours)])
            model, intact = _peer_hour(work, repaired, hour)
            peer_seconds.append(timed(partial(analyse, model, lines, intact))[1] / len(lines))
        whole_day = np.mean(peer_seconds) * n_outage * n_hour
        print(
            f"    lightsim2grid would check them once in {whole_day:.0f} s; tcr takes {seconds / whole_day:.2f} of it"
        )


def _every_outage(name: str, n_hour: int, seed: int) -> Workload:
    work = pglib(name, n_hour, seed)
    network = work.case.network
    units = network.units.assign(participation=network.units["p_max_mw"].clip(lower=0.0))
    lines = network.lines.assign(emergency_ratio=EMERGENCY_RATIO, short_term_ratio=EMERGENCY_RATIO)
    network = replace(network, lines=lines, units=units)
    return work.with_case(network=network, physics="ac", contingencies=tuple(lines.index))


def _peer_hour(work: Workload, repaired: Operation, hour: int) -> tuple[Any, Complexes]:
    """lightsim2grid's model of one repaired hour, in which the units already give their shares of the losses."""
    network = work.case.network
    injection_mw = np.bincount(network.unit_index, repaired.p_mw[hour], len(network.buses)) - repaired.load_mw[hour]
    injection_mvar = -repaired.load_mvar[hour]
    intact = AcFlow.of(work.case, network).solve(injection_mw[None], injection_mvar[None])
    return to_lightsim(network, intact.injection_mva[0].real, injection_mvar), intact.voltage[0]
