"""Repairs against outages, held to pypowsybl's security analysis of the same grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.io.networks.powsybl.net import from_powsybl
from tests.io.networks.powsybl_models import every_element, pypowsybl

TIME = pd.Timestamp("2026-07-01T12:00Z")
SHARES = {"G1": 3.0, "G2": 2.0, "G3": 1.0}
# The study's rows, then pypowsybl's elements where they differ, and the branch that the outage loads.
OUTAGES = {
    "two lines": ([("line", "AC"), ("line", "tie")], None, "AB"),
    "a unit": ([("unit", "G2")], None, "T3 1"),
    "a unit and a line": ([("unit", "G2"), ("line", "AC")], None, "T3 1"),
    "a link": ([("link", "link")], None, "AC"),
    "one circuit": ([("line", "AB")], ["AB twin"], "AB"),
    "an exchange cut off": ([("line", "abroad")], None, "AC"),
    "a part with a link's end cut off": ([("line", "T3")], None, "AB"),
    "a part with a unit cut off": ([("line", "CD"), ("line", "tie")], None, "T3 1"),
}


@pytest.fixture(scope="module")
def grids():
    """pypowsybl's model has two lines from A to B, and the network one line of two circuits."""
    model = every_element()
    model.update_generators(id=[*SHARES], min_p=[-2000.0] * 3, max_p=[2000.0] * 3)
    model.create_extensions(
        "activePowerControl", id=[*SHARES], participate=[True] * 3, participation_factor=[*SHARES.values()]
    )
    network = from_powsybl(model)
    model.update_lines(id="AB", x=24.0)
    ends = {"voltage_level1_id": "VA", "bus1_id": "A", "voltage_level2_id": "VB", "bus2_id": "B"}
    model.create_lines(id="AB twin", **ends, r=1.0, x=24.0, g1=0.0, b1=0.0, g2=0.0, b2=0.0)
    return model, replace(network, lines=network.lines.assign(circuits=1 + (network.lines.index == "AB")))


def flows_after(model, p_mw, elements):
    model.update_generators(id=["G1", "G2", "G3"], target_p=list(p_mw[["G1", "G2", "G3"]]))
    analysis = pypowsybl.security.create_analysis()
    analysis.add_multiple_elements_contingency(elements, "outage")
    analysis.add_monitored_elements(branch_ids=list(model.get_branches().index), three_windings_transformer_ids=["T3"])
    balance = pypowsybl.loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_PARTICIPATION_FACTOR
    result = analysis.run_dc(model, pypowsybl.loadflow.Parameters(balance_type=balance))
    flows = result.branch_results.loc["outage"].droplevel(0)["p1"].to_dict()
    if "T3" not in elements:
        legs = result.three_windings_transformer_results.loc["outage"].iloc[0]
        flows |= {f"T3 {leg}": legs[f"p{leg}"] for leg in "123"}
    return pd.Series(flows | {"AB": flows["AB"] + flows.get("AB twin", 0.0)})


@pytest.mark.parametrize("name", OUTAGES)
def test_after_the_repair_pypowsybl_finds_the_limit_just_met(grids, name):
    (model, network), (rows, elements, watched) = grids, OUTAGES[name]
    elements = elements or [element for _, element in rows]
    p_mw = pd.Series({"G1": 400.0, "G2": 200.0, "G3": 60.0})
    fixed_mw = network.units["p_mw"].drop(p_mw.index).sum() + network.link_injection_mw.sum()
    p_mw["G1"] += network.buses["load_mw"].sum() - fixed_mw - p_mw.sum()
    limit_mw = 0.9 * abs(flows_after(model, p_mw, elements)[watched])
    # With one of two circuits lost, the other has half of the line's limit.
    whole_mw = limit_mw * (2 if name == "one circuit" else 1)
    lines = network.lines.assign(emergency_mw=np.where(network.lines.index == watched, whole_mw, np.inf))
    study = tcr.build_study(
        replace(network, lines=lines),
        pd.DataFrame({"time": TIME, "unit": [*p_mw.index, "battery"], "p_mw": [*p_mw, -5.0]}),
        units=pd.DataFrame({"unit": p_mw.index, "cost_up": [10, 20, 30], "cost_down": [1, 2, 3]}),
        contingencies=pd.DataFrame(rows, columns=["kind", "id"]).assign(contingency="outage"),
    )

    certificates = tcr.repair_dispatch(study)

    assert list(certificates.decisions["status"]) == ["repaired"]
    theirs = flows_after(model, certificates.setpoints.set_index("unit")["p_mw"], elements)
    assert abs(theirs[watched]) == pytest.approx(limit_mw, abs=1e-3)
    (row,) = certificates.constraints.query("kind == 'flow'").itertuples()
    assert (row.id, row.contingency, abs(row.value)) == (watched, "outage", pytest.approx(limit_mw, abs=1e-3))
    assert len(certificates.islanding) == ("cut off" in name)
