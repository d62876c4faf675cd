"""The sparse algebra, against finite differences and dense formulas."""

from dataclasses import replace

import numpy as np
import pytest

from tcr.discovery import linear
from tcr.discovery.linear import Information, reconcile
from tcr.discovery.registry import KINDS
from tcr.discovery.selection import Selection
from tests.discovery.histories import injections, mesh
from tests.repair.grids import make_network


def meshed_model():
    network = mesh()
    return KINDS["reactance"].linearise(network, {"flow_mw": np.arange(len(network.lines))})


def branched_feeder():
    network = make_network([(0, 1), (2, 1), (2, 3), (1, 4), (4, 5)], unit_buses=[3], r_pu=0.001, x_pu=0.002)
    return replace(network, buses=network.buses.assign(load_mw=20.0))


@pytest.mark.parametrize(("name", "network"), [("reactance", mesh()), ("resistance", branched_feeder())])
def test_each_kind_is_linearised_as_finite_differences_say(name, network):
    kind, mw = KINDS[name], injections(network, 1, np.random.default_rng(0))
    before, drivers = kind.predict(network, "linear", mw, mw / 3)
    model = kind.linearise(network, {kind.meter: np.arange(before[kind.meter].shape[1])})
    for line in range(len(network.lines)):
        values = network.lines[kind.column] * (1 + 1e-5 * (np.arange(len(network.lines)) == line))
        changed = replace(network, lines=network.lines.assign(**{kind.column: values}))
        slope = (kind.predict(changed, "linear", mw, mw / 3)[0][kind.meter] - before[kind.meter])[0] / 1e-5
        ours = model.columns(np.array([line]))[0] * drivers[0, line]
        assert ours == pytest.approx(slope, abs=(0.005 if name == "resistance" else 1e-4) * abs(slope).max())


def test_reconciling_is_generalised_least_squares():
    model, random = meshed_model(), np.random.default_rng(0)
    answers = model.of_injections(np.eye(model.states)).T
    weight, residual = random.uniform(0.5, 2, (3, model.lines)), random.standard_normal((3, model.lines))
    variance = random.uniform(0, 2, (3, model.states)) * (random.random((3, model.states)) < 0.5)
    (left,), (errors,) = reconcile(model, weight, variance, residual[None])
    for hour in range(3):
        covariance = np.diag(1 / weight[hour]) + answers * variance[hour] @ answers.T
        expected = variance[hour] * (answers.T @ np.linalg.solve(covariance, residual[hour]))
        assert errors[hour] == pytest.approx(expected)
        assert left[hour] == pytest.approx(residual[hour] - answers @ expected)


def regression():
    model, random = meshed_model(), np.random.default_rng(1)
    drivers, weight = random.standard_normal((30, model.lines)), np.full((30, model.lines), 4.0)
    design = 2 * (drivers[:, None] * model.columns(np.arange(model.lines)).T).reshape(-1, model.lines)
    return Information(model, weight, np.zeros((30, model.states)), drivers), design


def test_gains_losses_and_swaps_are_those_of_dense_refits():
    information, design = regression()
    target = design[:, [2, 9]] @ [0.5, -0.3] + np.random.default_rng(2).standard_normal(len(design))

    def left(*lines):
        return np.linalg.lstsq(design[:, list(lines)], target)[1][0]

    fit = Selection.of(information, design.T @ target, np.array([2, 5]), np.full(design.shape[1], 1e-9))
    assert fit.gains[9] == pytest.approx(left(2, 5) - left(2, 5, 9), rel=1e-5)
    assert fit.losses == pytest.approx([left(5) - left(2, 5), left(2) - left(2, 5)], rel=1e-5)
    assert fit.swaps()[1, 9] == pytest.approx(left(2, 5) - left(2, 9), rel=1e-5)


def test_the_probed_diagonal_of_a_large_grid_is_near_the_exact_one(monkeypatch):
    information, design = regression()
    monkeypatch.setattr(linear, "PROBES", 4000)
    assert information._probed() == pytest.approx((design**2).sum(axis=0), rel=0.1)
