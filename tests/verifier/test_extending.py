"""A new kind of limit is one class, and what the verifier does not know fails loudly."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tcr.model.belief import Belief, ErrorSamples
from tcr.model.controls import Segments
from tcr.model.tables import constraints
from tcr.verifier.cost_curves import CostCurves
from tcr.verifier.limits import LIMIT_KINDS, monitored
from tcr.verifier.limits.kind import Band, LimitKind
from tests.repair.grids import doubting, mesh, noise, ptdf, wide


@pytest.fixture(scope="module")
def certified():
    sample = mesh(0, 2)
    belief = doubting(sample, reactance=noise(0, 14, 0.03))
    return sample, belief, sample.repair(belief)


def corridor(max_mw):
    class Corridor(LimitKind):
        name, quantity = "corridor", "flow_mw"
        ids = pd.Index(["north"])
        weights = sp.csr_array(([1.0, -1.0], ([0, 0], [1, 5])), shape=(1, 14))

        def applies(self, grid, contingency):
            return np.array([contingency < 0])

        def band(self, networks, hours, ratings):
            return Band(lower=np.array([-np.inf]), upper=np.array([max_mw]))

    return Corridor


def test_a_new_kind_of_limit_is_held_and_sampled(certified, monkeypatch):
    sample, belief, certificates = certified
    injection_mw = wide(certificates.setpoints, "p_mw") - wide(sample.loads, "p_mw", "bus")
    flow_mw = injection_mw @ ptdf(sample.case.network).T
    most_mw = (flow_mw[:, 1] - flow_mw[:, 5]).max()

    def faults(max_mw):
        monkeypatch.setattr(monitored, "LIMIT_KINDS", (*LIMIT_KINDS, corridor(max_mw)))
        return "\n".join(sample.faults(certificates, belief))

    assert faults(most_mw + 20) == ""
    assert "corridor limit north: the limit is broken" in faults(most_mw - 0.01)
    assert "the limit is broken" not in faults(most_mw + 0.01)
    assert "more error samples break a limit" in faults(most_mw + 0.01)


def test_a_kind_of_limit_that_only_the_tables_know_is_refused(certified, monkeypatch):
    sample, belief, certificates = certified
    monkeypatch.setattr(constraints, "LIMIT_KINDS", (*constraints.LIMIT_KINDS, "inertia"))
    with pytest.raises(NotImplementedError, match="inertia"):
        sample.faults(certificates, belief)


@dataclass(frozen=True, eq=False)
class WithSag(ErrorSamples):
    sag_m: np.ndarray | None = None


@pytest.mark.parametrize(
    ("samples", "name"),
    [
        (ErrorSamples(1000, misfit={"angle_deg": noise(0, 14, 1)}), "angle_deg"),
        (ErrorSamples(1000, {"length_km": noise(0, 14, 1)}), "length_km"),
        (WithSag(1000, sag_m=noise(0, 14, 1)), "sag_m"),
    ],
)
def test_samples_that_no_source_of_error_reads_are_refused(certified, samples, name):
    sample, _, certificates = certified
    with pytest.raises(NotImplementedError, match=name):
        sample.faults(certificates, replace(Belief.trusting(sample.case.network), samples=samples))


def test_steps_are_priced_in_order_and_by_the_hour():
    control, direction = np.array([0, 0, 0, 1, 1]), np.array([1.0, 1.0, -1.0, 1.0, -1.0])
    price = np.array([[30.0, 50.0, -20.0, 7.0, 3.0], [40.0, 45.0, -25.0, 7.0, 3.0]])
    width = np.array([[10.0, 5.0, 8.0, np.inf, np.inf], [2.0, 20.0, 8.0, np.inf, np.inf]])
    curves = CostCurves.of(Segments.of(control, direction, price, width))
    assert curves.cost(np.array([[12.0, -2.0], [12.0, 1.0]])).tolist() == [[400, 6], [530, 7]]
    assert curves.cost(np.array([[-3.0, 0.0], [-9.0, 0.0]])).tolist() == [[-60, 0], [-225, 0]]
