"""Interfaces, flowgates and unmonitored lines, from their tables to the verified certificate."""

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.errors import InputError
from tests.limits.test_kinds import OUTAGES, dense_costs, injections, loaded_corridor
from tests.repair.grids import long, make_network, mesh, ptdf
from tests.repair.working import switching
from tests.verifier.mixes import mixed

COLUMNS = ["interface", "line", "max_mw", "weight", "min_mw", "contingency"]


def table_of(sample, weights, lower, upper, after):
    lines = sample.case.network.lines.index[weights != 0]
    columns = {"line": lines, "weight": weights[weights != 0], "min_mw": lower, "max_mw": upper, "contingency": after}
    return pd.DataFrame({"interface": "north"} | columns)


def unmonitored(*pairs):
    return pd.DataFrame(pairs, columns=["line", "contingency"])


@pytest.mark.parametrize("after", [None, "l8"])
@pytest.mark.parametrize("seed", range(2, 5))
def test_interfaces_and_exemptions_cost_what_one_dense_lp_does(seed, after):
    sample = mesh(seed, 3).changed(contingencies=OUTAGES)
    dearest = sample.repair().constraints.sort_values("shadow_price").iloc[-1]
    weights, least_mw = loaded_corridor(sample, after)
    limits = (weights, -1e3, least_mw - 10) if seed % 2 else (-weights, 10 - least_mw, 1e3)
    pairs = [(dearest["id"], dearest["contingency"]), ("l2", None)]
    result = sample.changed(interfaces=table_of(sample, *limits, after), unmonitored=unmonitored(*pairs)).repair()

    exempt = [(int(line[1:]), outage) for line, outage in pairs]
    np.testing.assert_allclose(result.decisions["cost"], dense_costs(sample, *limits, after, exempt), rtol=1e-6)
    assert result.constraints.query("kind == 'interface'")["allocated_cost"].sum() > 0


def test_what_is_not_enforced_is_reported_with_its_worst_outage():
    sample = mesh(0, 3).changed(contingencies=OUTAGES).with_lines(rating_mw=np.r_[0.01, 0.01, np.full(12, np.inf)])
    result = sample.changed(unmonitored=unmonitored(("l0", None), ("l1", None))).repair()
    assert set(result.decisions["status"]) == {"unchanged"}

    flow_mw = {name: injections(sample) @ ptdf(sample.case.network, name)[0] for name in (None, *OUTAGES)}
    rows = result.unenforced.query("id == 'l0'")
    np.testing.assert_allclose(rows["value"][rows["contingency"].isna()], flow_mw[None])
    worst_mw = rows[rows["contingency"].notna()].groupby("time")["value"].agg(lambda mw: mw.abs().max())
    np.testing.assert_allclose(worst_mw, np.max([abs(flow_mw[name]) for name in OUTAGES], axis=0))


def test_an_exempt_pair_leaves_the_lines_other_limits_in_force():
    sample = mesh(0, 3).changed(contingencies=OUTAGES).with_lines(rating_mw=np.r_[5.0, np.full(13, np.inf)])
    result = sample.changed(unmonitored=unmonitored(("l0", "l3"))).repair()
    assert set(result.constraints.query("kind == 'flow'")["contingency"]) <= {None, "l8"}
    assert set(result.unenforced["contingency"]) == {"l3"}
    assert any("l0 after the outage of l3" in fault for fault in sample.faults(result))


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_a_flowgate_is_verified_while_its_line_is_already_open(physics):
    sample = mesh(0, 3).with_lines(rating_mw=np.inf).changed(contingencies=OUTAGES, physics=physics)
    weights, least_mw = loaded_corridor(sample, "l8")
    gate = table_of(sample, weights, -np.inf, least_mw - 5, "l8")
    sample = sample.changed(switching=switching(("l8", 60, 120)), interfaces=gate)
    result = sample.repair()
    second = result.decisions["time"].iloc[1]
    faults = sample.changed(interfaces=gate.assign(max_mw=least_mw - 6)).faults(result)
    assert any(str(second) in fault and "interface limit north" in fault for fault in faults)


@pytest.mark.parametrize(
    "names",
    [
        ("outages", "switching", "parameters", "misfit", "forecasts"),
        ("curative", "switching", "shifters", "links", "ramps"),
        ("outages", "ac", "current", "parameters"),
    ],
    ids=" ".join,
)
def test_with_other_features_the_verifier_agrees(names):
    sample, belief = mixed(4, (*names, "roomy", "interfaces", "unmonitored"))
    result = sample.repair(belief)
    assert (result.constraints["kind"] == "interface").any()


def study_with(*rows, contingencies=("l1",)):
    network = make_network([(0, 1), (1, 2), (0, 2)], unit_buses=[0, 2], p_max_mw=500.0)
    times = pd.date_range("2026-01-01", periods=1, tz="UTC")
    return tcr.build_study(
        network,
        candidates=long("unit", network.units.index, times, p_mw=[[300.0, 0.0]]),
        loads=long("bus", network.buses.index, times, p_mw=[[0.0, 0.0, 300.0]]),
        contingencies=contingencies,
        interfaces=pd.DataFrame([(*row, *[None] * (len(COLUMNS) - len(row))) for row in rows], columns=COLUMNS),
    )


def test_the_limits_and_the_contingency_need_stand_in_one_row_only():
    study = study_with(("out", "l0"), ("out", "l2", 120, 0.5, None, "l1"))
    assert study.interfaces[COLUMNS[1:]].to_numpy().tolist() == [
        ["l0", 120, 1.0, -np.inf, "l1"],
        ["l2", 120, 0.5, -np.inf, "l1"],
    ]


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([("out", "l0"), ("out", "l2")], "'out' has no limit"),
        ([("out", "l0", 100), ("out", "l2", 200)], "'200' differs from an earlier row"),
        ([("out", "l0", 100, 1, 150)], "is above max_mw"),
        ([("out", "l0", 100, 0)], "only weights of 0"),
        ([("out", "l9", 100)], "'l9' is not a line"),
        ([("out", "l0", 100, 1, None, "l2")], "'l2' is not a contingency of the study"),
        ([("out", "l0", 100, 1), ("out", "l0", 100, -1)], "conflicts with"),
    ],
)
def test_a_faulty_interface_is_refused(rows, complaint):
    with pytest.raises(InputError, match=complaint):
        study_with(*rows)
