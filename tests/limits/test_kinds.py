"""A new kind of limit is one class, and everything else follows from its weights and bounds."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from tcr.certificate.batch import repair_hours
from tcr.certificate.replay import replay
from tcr.limits import kinds, screening
from tcr.limits.kinds.flow import FlowLimits
from tcr.limits.models import model
from tcr.model.belief import Belief
from tcr.model.controls.control import one_each
from tcr.physics import outages
from tests.repair.grids import doubting, feeder, make_network, mesh, noise, ptdf, sample_of, wide
from tests.repair.working import switching, with_spur

OUTAGES = ("l3", "l8")


def with_corridor(monkeypatch, weights, lower, upper, after=None, exempt=()):
    """The corridor is limited in the intact grid or, with `after`, after that outage alone."""

    class Corridor(kinds.LimitKind):
        name = "corridor"
        only_after = (after,)

        def __init__(self, case):
            self.ids = pd.Index(["north"])

        def monitored(self, model):
            return sp.csr_array(weights[None]) @ model.select("flow_mw")

        def bounds(self, conditions, stage):
            return (lower, upper) if stage == ("normal" if after is None else "emergency") else (-np.inf, np.inf)

    monkeypatch.setattr(FlowLimits, "exempt", exempt)
    monkeypatch.setattr(kinds, "KINDS", (*kinds.KINDS, Corridor))
    monkeypatch.setattr(kinds, "LIMIT_KINDS", (*kinds.LIMIT_KINDS, "corridor"))


def repaired(sample, belief=None):
    return repair_hours(sample.case, belief or Belief.trusting(sample.case.network), sample.candidates, sample.loads)


def injections(sample, table=None):
    return wide(sample.candidates if table is None else table, "p_mw") - wide(sample.loads, "p_mw", "bus")


def loaded_corridor(sample, after=None):
    """Weights on three lines, and the least that the candidates put on them."""
    flow_mw = injections(sample) @ ptdf(sample.case.network, after).T
    weights = np.zeros(flow_mw.shape[1])
    weights[[0, 3, 5]] = np.sign(flow_mw.mean(axis=0))[[0, 3, 5]] * [1.0, 0.5, 1.0]
    return weights, (flow_mw @ weights).min()


def dense_costs(sample, weights, lower, upper, after, exempt):
    """One LP an hour with every row. There is a unit at each bus."""
    network, units, costs = sample.case.network, sample.case.network.units, []
    for injection_mw, p_mw in zip(injections(sample), wide(sample.candidates, "p_mw"), strict=True):
        rows, bounds = [], []
        for outage in (None, *OUTAGES):
            factors = ptdf(network, outage)
            limit_mw = network.lines["rating_mw"].to_numpy() * (1 if outage is None else 1.3)
            limit_mw[[line for line, name in exempt if name in (None, outage)]] = 1e6
            rows += [factors, -factors]
            bounds += [limit_mw, limit_mw]
            if outage == after:
                rows += [weights[None] @ factors, -weights[None] @ factors]
                bounds += [[upper], [-lower]]
        a, b = np.vstack(rows), np.concatenate(bounds)
        prices, balance = np.r_[units["cost_up"], units["cost_down"]], np.repeat([[1, -1]], len(units), axis=1)
        ranges = [(0, most) for most in np.r_[units["p_max_mw"] - p_mw, p_mw]]
        costs.append(linprog(prices, np.c_[a, -a], b - a @ injection_mw, balance, [0], ranges).fun)
    return costs


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("after", [None, "l3", "l8"])
@pytest.mark.parametrize("seed", range(2))
def test_a_corridor_and_exemptions_cost_what_one_dense_lp_does(seed, after, large, monkeypatch):
    if large:
        monkeypatch.setattr(model, "SMALL_GRID", 0)
        monkeypatch.setattr(outages, "BLOCK_ENTRIES", 40)
        monkeypatch.setattr(screening, "KEPT_FACTOR", 0.2)
    sample = mesh(seed, 3).changed(contingencies=OUTAGES)
    binding = repaired(sample).constraints.sort_values("shadow_price", ascending=False)
    exempt = [(int(binding["id"].iloc[0][1:]), binding["contingency"].iloc[0]), (2, None)]
    weights, least_mw = loaded_corridor(sample, after)
    # One corridor is held from above, and the other, with its signs turned, from below.
    limits = (weights, -1e3, least_mw - 25) if seed else (-weights, 25 - least_mw, 1e3)
    with_corridor(monkeypatch, *limits, after, exempt)

    result = repaired(sample)
    np.testing.assert_allclose(result.decisions["cost"], dense_costs(sample, *limits, after, exempt), rtol=1e-6)
    rows = result.constraints.query("kind == 'corridor'")
    assert (set(rows["id"]), set(rows["contingency"])) == ({"north"}, {after})
    np.testing.assert_allclose(rows["value"], limits[2 if seed else 1], atol=1e-5)
    np.testing.assert_allclose(rows["limit"], rows["value"], atol=1e-5)


def test_a_limit_after_one_outage_holds_while_that_line_is_already_open(monkeypatch):
    sample = mesh(0, 3).with_lines(rating_mw=np.inf).changed(contingencies=OUTAGES)
    weights, least_mw = loaded_corridor(sample, "l8")
    with_corridor(monkeypatch, weights, -np.inf, least_mw - 5, "l8")
    result = repaired(sample.changed(switching=switching(("l8", 60, 120))))
    corridor_mw = injections(sample, result.setpoints) @ ptdf(sample.case.network, "l8").T @ weights
    np.testing.assert_allclose(corridor_mw, least_mw - 5, atol=1e-5)


def test_a_line_that_an_outage_cuts_off_adds_nothing_to_a_corridor(monkeypatch):
    sample = with_spur(mesh(0, 2, buses=7), np.random.default_rng(0)).with_lines(rating_mw=np.inf)
    sample = sample.changed(contingencies=("sc",))
    ids = sample.case.network.lines.index
    costs = []
    for lines in (["l0"], ["l0", "sc"]):
        with monkeypatch.context() as patch:
            with_corridor(patch, ids.isin(lines) * 1.0, -0.5, 0.5, "sc")
            costs.append(repaired(sample).decisions["cost"])
    assert costs[0].min() > 0
    np.testing.assert_allclose(*costs)


@pytest.mark.parametrize("after", [None, "l8"])
def test_a_corridor_gets_a_margin_from_every_error_of_the_state(after, monkeypatch):
    sample = mesh(1, 4).with_lines(rating_mw=np.inf).changed(contingencies=OUTAGES, risk=0.1)
    weights, least_mw = loaded_corridor(sample, after)
    with_corridor(monkeypatch, weights, -np.inf, least_mw - 5, after)
    result = repaired(sample, doubting(sample, reactance=noise(0, 14, 0.04), flow_mw=noise(1, 14, 0.3)))

    network, is_unsafe = sample.case.network, []
    intact, factors = ptdf(network), ptdf(network, after)
    # A misfit on the lost line moves to the others as its flow does.
    misfit_factors = np.eye(14)
    if after is not None:
        misfit_factors[:, 8] = (factors - intact) @ intact[8] / (intact[8] @ intact[8]) + misfit_factors[:, 8]
    for error, misfit_mw in zip(noise(2, 14, 0.04, 300).T, noise(3, 14, 0.3, 300).T, strict=True):
        truth = replace(network, lines=network.lines.assign(x_pu=network.lines["x_pu"] * (1 + error)))
        flow_mw = injections(sample, result.setpoints) @ ptdf(truth, after).T + misfit_factors @ misfit_mw
        is_unsafe.append(flow_mw @ weights > least_mw - 5)
    assert 0.04 < np.mean(is_unsafe) < 0.13


def test_a_corridor_holds_in_the_ac_flow_and_in_mw(monkeypatch):
    sample = mesh(1, 2).with_lines(rating_mw=np.inf).changed(physics="ac")
    weights, least_mw = loaded_corridor(sample)
    with_corridor(monkeypatch, weights, -np.inf, least_mw - 5)
    result = repaired(sample, doubting(sample, reactance=noise(0, 14, 0.04)))
    flow_mw, _ = replay(sample.case, sample.case.network, result.setpoints, sample.loads)
    margin_mw = result.constraints.query("kind == 'corridor'")["margin"].to_numpy()
    assert (margin_mw > 0.1).all()
    np.testing.assert_allclose(flow_mw.to_numpy() @ weights + margin_mw, least_mw - 5, atol=1e-4)


def test_a_limit_that_could_get_no_margin_or_no_name_is_refused(monkeypatch):
    with_corridor(monkeypatch, np.ones(6), -1.0, 1.0)
    last_mvar = lambda self, model: one_each(np.array([model.n_state - 1]), model.n_state)  # noqa: E731
    monkeypatch.setattr(kinds.KINDS[-1], "monitored", last_mvar)
    with pytest.raises(NotImplementedError, match="errors are not known"):
        repaired(feeder(0))
    monkeypatch.setattr(kinds, "LIMIT_KINDS", ("flow", "voltage"))
    with pytest.raises(NotImplementedError, match="corridor"):
        repaired(feeder(0))


def test_the_manuals_corridor_is_repaired(monkeypatch):
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
    (source,) = (block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "tcr.limits.kinds" in block)
    names = {}
    exec(source, names)
    monkeypatch.setattr(kinds, "KINDS", (*kinds.KINDS, names["CorridorLimits"]))
    monkeypatch.setattr(kinds, "LIMIT_KINDS", (*kinds.LIMIT_KINDS, "corridor"))
    ring = make_network([(bus, (bus + 1) % 8) for bus in range(8)], unit_buses=[3, 4], p_max_mw=900.0)
    sample = sample_of(ring, [[800, 0]], [[0, 0, 0, 0, 800, 0, 0, 0]])
    (row,) = repaired(sample).constraints.itertuples()
    assert (row.kind, row.id, row.limit) == ("corridor", "north", 400)
    assert (row.value_before, row.value) == pytest.approx((700 - 100, 400))
