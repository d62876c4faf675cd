"""The cheapest secure use of phase shifters and units, by tcr and by OpenRAO, on the same hours."""

from __future__ import annotations

import io
import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypowsybl

from benchmarks.measure import timed
from benchmarks.powsybl_model import set_hour, to_powsybl
from benchmarks.workloads import Workload, pglib
from tcr.physics.dc import DcFlow

OUTAGES, SHIFTERS, EMERGENCY_RATIO = 20, 3, 1.6
HOURS, PEER_HOURS = 24, 4
# Far above any price of a move, so that OpenRAO pays for an overload only where nothing removes it.
_OVERLOAD_COST = 1e5
# OpenRAO rounds each unit to a whole MW, so it needs a margin to leave no overload.
_PEERS = [("SearchTreeRao", 0.0), ("FastRao", 0.0), ("FastRao", 0.5)]


def workload() -> Workload:
    """case118, with shifters on the most loaded lines of its meshes, and the outages of the next most loaded."""
    work = pglib("case118_ieee", HOURS)
    network, operation = work.case.network, work.operation
    injection_mw = -operation.load_mw.copy()
    np.add.at(injection_mw.T, network.unit_index, operation.p_mw.T)
    flow = DcFlow(network)
    loading = abs(flow.flows(injection_mw)).max(axis=0) / network.lines["rating_mw"].to_numpy()
    # What a line would pass on to others if it tripped. It is nothing for a bridge.
    rerouted = np.diag(flow.redistribution_rows(np.arange(len(network.lines))))
    ranked = network.lines.index[np.argsort(-loading * (rerouted > 0.1))]
    shifters = pd.DataFrame({"line": ranked[:SHIFTERS], "min_deg": -8.0, "max_deg": 8.0, "cost": 1.0, "step_deg": 0.5})
    lines = network.lines.assign(emergency_ratio=EMERGENCY_RATIO, short_term_ratio=EMERGENCY_RATIO)
    outages = tuple(ranked[SHIFTERS : SHIFTERS + OUTAGES])
    return work.with_case(network=replace(network, lines=lines), shifters=shifters, contingencies=outages)


def main() -> None:
    work = workload()
    certificates, seconds = timed(work.repair, repeats=3)
    decisions = certificates.decisions
    print(f"{work.name}, {SHIFTERS} shifters on taps, {OUTAGES} outages, all units")
    print(f"  tcr: {1000 * seconds / HOURS:.1f} ms an hour over {HOURS} hours, certificates included")
    # Spread over the hours that cost something, so that neither side wins on idle ones.
    repaired = np.flatnonzero((decisions["status"] != "infeasible") & (decisions["cost"] > 0))
    hours = repaired[np.linspace(0, len(repaired) - 1, PEER_HOURS).astype(int)]
    own_cost = decisions["cost"].to_numpy()[hours]
    print(f"    costs of {PEER_HOURS} of them: {own_cost.round(2).tolist()}")
    print(
        f"    above the bound for angles off their taps by {decisions['tap_gap'].to_numpy()[hours].round(2).tolist()}"
    )
    for provider, margin_mw in _PEERS:
        cost, overload_mw, peer_seconds = np.transpose([open_rao(work, hour, provider, margin_mw) for hour in hours])
        ratio = peer_seconds.mean() / (seconds / HOURS)
        print(
            f"  OpenRAO's {provider}, margin {margin_mw:g} MW: {peer_seconds.mean():.2f} s an hour, {ratio:.0f} times"
        )
        print(f"    costs {cost.round(2).tolist()}, overloads left {overload_mw.round(3).tolist()} MW")


def open_rao(work: Workload, hour: int, provider: str, margin_mw: float) -> tuple[float, float, float]:
    """One hour's cost, the worst overload left in MW, and the seconds of the optimisation alone."""
    case, operation = work.case, work.operation
    model = to_powsybl(case.network, case.shifters)
    set_hour(model, case.network, operation.p_mw[hour], operation.load_mw[hour])
    crac = pypowsybl.rao.Crac.from_buffer_source(model, _buffer(_crac(work)), "crac.json")
    parameters = pypowsybl.rao.Parameters.from_buffer_source(
        _buffer(_parameters(margin_mw, case.settings.max_switched))
    )
    result, seconds = timed(lambda: pypowsybl.rao.create_rao().run(crac, model, parameters, provider))
    costs, flows = result.get_cost_results(), result.get_flow_cnec_results()
    least_mw = flows.loc[flows["optimized_instant"] == "preventive", "margin"].min()
    return float(costs.loc["preventive", "functional_cost"]), max(0.0, -least_mw), seconds


def _crac(work: Workload) -> dict[str, Any]:
    """OpenRAO's list of contingencies, limits and remedial actions."""
    case, network = work.case, work.case.network
    limits = [
        _limit(line, outage, rating_mw * (EMERGENCY_RATIO if outage else 1.0))
        for outage in ("", *map(str, case.contingencies))
        for line, rating_mw in network.lines["rating_mw"].items()
        if line != outage
    ]
    beforehand = {"onInstantUsageRules": [{"instant": "preventive"}], "activationCost": 0.0}
    shifters = [
        {"id": f"turn {row.line}", "networkElementId": f"L{row.line}", **beforehand}
        | {"variationCosts": dict.fromkeys(["up", "down"], row.cost * row.step_deg)}
        | {
            "ranges": [
                {
                    "min": int(row.min_deg / row.step_deg),
                    "max": int(row.max_deg / row.step_deg),
                    "rangeType": "absolute",
                }
            ]
        }
        for row in (() if case.shifters is None else case.shifters.itertuples())
    ]
    switches = [
        {"id": f"open {row.line}", **beforehand, "activationCost": row.cost}
        | {"terminalsConnectionActions": [{"networkElementId": f"L{row.line}", "actionType": "open"}]}
        for row in (() if case.switches is None else case.switches.itertuples())
    ]
    units = [
        {"id": f"move {unit.Index}", "networkElementIdsAndKeys": {f"G{unit.Index}": 1.0}, **beforehand}
        | {"variationCosts": {"up": unit.cost_up, "down": unit.cost_down}}
        | {"ranges": [{"min": unit.p_min_mw, "max": unit.p_max_mw}]}
        for unit in network.units.itertuples()
    ]
    return {
        **{"type": "CRAC", "version": "2.8", "id": "hour", "name": "hour"},
        "instants": [{"id": "preventive", "kind": "PREVENTIVE"}, {"id": "outage", "kind": "OUTAGE"}],
        "contingencies": [{"id": outage, "networkElementsIds": [f"L{outage}"]} for outage in case.contingencies],
        **{"flowCnecs": limits, "pstRangeActions": shifters, "injectionRangeActions": units},
        "networkActions": switches,
    }


def _limit(line: object, outage: str, limit_mw: float) -> dict[str, Any]:
    state = {"instant": "outage", "contingencyId": outage} if outage else {"instant": "preventive"}
    threshold = {"unit": "megawatt", "min": -limit_mw, "max": limit_mw, "side": 1}
    return {"id": f"{line} after {outage}", "networkElementId": f"L{line}", **state} | {
        **{"optimized": True, "monitored": False, "thresholds": [threshold]}
    }


def _parameters(margin_mw: float, max_switched: int) -> dict[str, Any]:
    flow = {"version": "1.10", "dc": True, "distributedSlack": False}
    search = {
        "topological-actions-optimization": {"max-preventive-search-tree-depth": max_switched},
        "range-actions-optimization": {"pst-model": "APPROXIMATED_INTEGERS"},
        "costly-min-margin-parameters": {
            "shifted-violation-penalty": _OVERLOAD_COST,
            "shifted-violation-threshold": margin_mw,
        },
        "load-flow-and-sensitivity-computation": {
            "sensitivity-parameters": {"version": "1.1", "load-flow-parameters": flow}
        },
    }
    return {
        "version": pypowsybl.rao.Parameters().to_json()["version"],
        "objective-function": {"type": "MIN_COST"},
        "extensions": {"open-rao-search-tree-parameters": search},
    }


def _buffer(document: dict[str, Any]) -> io.BytesIO:
    return io.BytesIO(json.dumps(document).encode())
