"""Every mix of features gives certificates that pass the solver-free checks."""

from dataclasses import replace

import numpy as np
import pytest

from tcr.model.belief import Belief, ErrorSamples
from tests.repair.grids import feeder, mesh


def awkward(seed):
    rng = np.random.default_rng(seed)
    radial, count = rng.random() < 0.3, rng.integers(1, 12)
    sample = feeder(seed, count) if radial else mesh(seed, count, rng.integers(3, 12))
    network, size = sample.case.network, 1 if radial else 100
    units, lines = len(network.units), len(network.lines)
    if rng.random() < 0.5:
        sample = sample.with_units(ramp_mw_per_h=rng.choice([0, 0.04, 0.2, np.inf], units) * size)
    if rng.random() < 0.4:
        sample = sample.with_units(cost_up=rng.choice([0, 30.0], units), cost_down=rng.choice([0, 10.0], units))
    if rng.random() < 0.3:
        sample = sample.with_units(p_max_mw=rng.choice([0, 0.3, 1, np.inf], units) * size)
    if rng.random() < 0.2:
        sample = sample.with_lines(in_service=rng.random(lines) > 0.25)
    if rng.random() < 0.2:
        sample = sample.with_lines(rating_mw=rng.choice([0.1, 0.5, np.inf], lines) * size)
    sample = sample.changed(
        contingencies=tuple(network.lines.index) if not radial and rng.random() < 0.4 else (),
        physics=rng.choice(["linear", "linear", "ac"]),
        balance=rng.choice(["load", "load", "keep"]),
        objective=rng.choice(["l1", "quadratic", "fewest-moves"]),
    )
    errors = (rng.standard_normal((lines, 1000)) * rng.choice([0.005, 0.1])).astype(np.float32)
    samples = ErrorSamples(1000, {"r_pu" if radial else "x_pu": errors})
    return sample, replace(Belief.trusting(sample.case.network), samples=samples if rng.random() < 0.6 else None)


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_features_verifies(seed):
    sample, belief = awkward(seed)
    result = sample.repair(belief)
    assert not result.constraints.drop(columns="contingency").isna().any(axis=None)
    assert not result.constraints.duplicated(["time", "kind", "id", "contingency", "side"]).any()


def test_a_ramp_of_zero_can_have_its_price_on_one_side_and_its_conflict_on_the_other():
    ramps = [0.0, 4.0, 0.0, 4.0, 0.0, 4.0]
    rows = (mesh(seed, 3, 6).with_units(ramp_mw_per_h=ramps).repair().constraints for seed in range(12))
    assert any(table.query("kind == 'ramp'").duplicated(["time", "id"]).any() for table in rows)
