"""A day on a network that changes costs what each hour costs on its own network."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tcr.certificate.repairs import SpanRepairs
from tcr.model.belief import Belief
from tcr.model.changes import spans, with_changes
from tcr.model.schedule import tabulate
from tcr.model.timeline import Timeline
from tests.repair.grids import doubting, hours, mesh, noise
from tests.repair.working import working

TIMES = hours(3)
CHANGES = {
    "tap": ("lines", "tap", ["l1", "l4"], [1.02, 0.99]),
    "shift": ("lines", "shift_deg", ["l1", "l2"], [1.0, 2.0]),
    "rating": ("lines", "rating_mw", ["l0", "l2", "l4", "l6"], 12.0),
    "a line's end": ("lines", "to_bus", ["l4"], ["b6"]),
    "a unit's bus": ("units", "bus", ["g2"], ["b5"]),
    "unit out": ("units", "in_service", ["g4"], False),
    "participation": ("units", "participation", ["g0"], 12.0),
    "link flow": ("links", "p_mw", ["dc1", "dc2"], [-8.0, 12.0]),
    "link out": ("links", "in_service", ["dc2"], False),
    "shunt": ("buses", "shunt_mvar", ["b3"], 5.0),
    "set-point": ("buses", "v_set_pu", ["b0"], 1.05),
}
IN_AC = ("tap", "shift", "link flow", "shunt", "set-point")


def changing(sample, *names, start=TIMES[1]):
    changes = (spans(*CHANGES[name], start, TIMES[2]) for name in names)
    return sample.changed(network=with_changes(sample.case.network, *changes))


def congested(features=("outages", "shifters", "links")):
    sample = working(1, features).with_units(p_min_mw=-50.0)
    lines = sample.case.network.lines
    return sample.with_lines(rating_mw=np.where(lines.index.str.startswith("l"), 17.0, np.inf))


def usual(physics):
    return congested() if physics == "linear" else congested(("links",)).changed(physics="ac", contingencies=("l1",))


@cache
def usual_costs(physics):
    return usual(physics).repair().decisions["cost"]


@pytest.mark.parametrize(
    ("name", "physics"), [*((name, "linear") for name in list(CHANGES)[:-2]), *((name, "ac") for name in IN_AC)]
)
def test_each_hour_is_repaired_on_its_own_network(name, physics):
    sample = changing(usual(physics), name)
    decisions = sample.repair().decisions
    cost = decisions["cost"]
    assert decisions["status"][1] == "repaired"

    variants = Timeline().variants(sample.case.network, TIMES, 1.0)
    alone = sample.changed(network=variants.networks[variants.first[1]])
    alone = replace(alone, candidates=alone.candidates[alone.candidates["time"] == TIMES[1]])
    usual_cost = usual_costs(physics)
    assert cost[1] != pytest.approx(usual_cost[1], rel=1e-4)
    np.testing.assert_allclose(cost, [usual_cost[0], alone.repair().decisions["cost"][0], usual_cost[2]], rtol=1e-4)


def test_changes_within_an_hour_verify_with_margins_on_a_corrected_model():
    names = "tap", "shift", "rating", "a line's end", "unit out"
    sample = changing(congested(), *names, start=TIMES[1] + pd.Timedelta(minutes=20))
    belief = doubting(sample, reactance=noise(0, len(sample.case.network.lines), 0.02))
    corrected = replace(belief.network, lines=belief.network.lines.assign(tap=1.03), changes=None)
    result = sample.repair(replace(belief, network=corrected))
    assert set(result.balances.query("time == @TIMES[1]")["topology"]) == {0, 1}
    assert result.setpoints.query("unit == 'g4'")["p_mw"].iloc[1] == pytest.approx(0)


def test_hours_that_differ_in_limits_shifts_and_set_points_share_one_factorisation():
    def n_model(*names):
        sample = changing(mesh(0, 3).changed(contingencies=("l3",)), *names)
        repairs = SpanRepairs(sample.case, Belief.trusting(sample.case.network))
        return len(repairs.decide(tabulate(sample.case, sample.candidates, sample.loads)).solution.limits.parts)

    assert (n_model("rating", "shift", "set-point", "unit out"), n_model("tap")) == (1, 2)
