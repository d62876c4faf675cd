"""Bids in steps and stored energy, against a dense program, small cases worked by hand, and the verifier."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.model import cost_curve
from tests.repair.grids import make_network, mesh, sample_of
from tests.repair.markets import least_cost, on_one_day, with_bids, with_storage
from tests.verifier.mixes import mixed


def market(seed):
    rng = np.random.default_rng(seed)
    names = [name for name in ("bids", "crossing", "storage", "lossy", "ramps", "outages") if rng.random() < 0.6]
    sample = on_one_day(mesh(seed, 6))
    if "outages" in names:
        sample = sample.changed(contingencies=("l0", "l3")).with_lines(emergency_ratio=1.8)
    if "ramps" in names:
        sample = sample.with_units(ramp_mw_per_h=60.0)
    if "storage" in names:
        sample = with_storage(sample, rng, efficiency=0.9 if "lossy" in names else 1.0)
    return with_bids(sample, rng, crossing="crossing" in names) if "bids" in names else sample


@pytest.mark.parametrize("seed", range(8))
def test_random_mixes_cost_what_a_dense_program_finds(seed, monkeypatch):
    # Even on this small grid, most steps then leave the day's program and some must come back.
    monkeypatch.setattr("tcr.repair.whole_day.STEPS_KEPT", 3)
    sample = market(seed)
    result = sample.repair()
    one_lp, cost = least_cost(sample, may_waste=True), result.decisions["cost"].sum()
    assert (result.decisions["status"] == "infeasible").any() == (one_lp is None)
    assert (result.constraints["allocated_cost"] > -1e-6).all()
    if one_lp is not None and cost != pytest.approx(one_lp, rel=1e-6, abs=1e-2):
        # The LP wastes energy, which only whole numbers forbid.
        exact = least_cost(sample)
        assert one_lp + 1e-3 < exact <= cost + 1e-6
        assert cost == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    "names",
    [
        ("parameters", "forecasts", "ramps"),
        ("curative", "ratings", "roomy"),
        ("ac", "current", "misfit", "roomy", "outside"),
        ("shifters", "taps", "links", "switching", "fewest-moves"),
    ],
    ids=" ".join,
)
def test_they_verify_with_other_features(names):
    sample, belief = mixed(1, names)
    rng = np.random.default_rng(0)
    result = with_bids(with_storage(sample, rng), rng, crossing=True).repair(belief)
    assert result.setpoints.dropna(subset="energy_mwh")["delta_p_mw"].any()


def bids_of(*rows):
    table = pd.DataFrame(rows, columns=["unit", "direction", "quantity_mw", "cost"])
    return table.assign(time=pd.Series(dtype="datetime64[ns, UTC]"))


def test_crossing_bids_are_named_and_lower_no_limits_cost():
    """The line forces 40 MW from g0 to g1, at 50 - 20. Behind it, g2 takes 10 MW from g3 and gains 25 - 15."""
    network = make_network([(0, 1)], unit_buses=[0, 1, 0, 0], rating_mw=50.0)
    steps = [("g0", "down", 60, -20), ("g1", "up", 60, 50), ("g2", "up", 10, 15), ("g3", "down", 10, -25)]
    result = sample_of(network, [[80, 0, 0, 10]], [[0, 90]], bids=bids_of(*steps)).repair()
    costs = result.decisions[["cost", "congestion_cost", "crossing_gain"]].iloc[0]
    assert list(costs) == pytest.approx([1100, 1200, 100])
    assert list(result.constraints["allocated_cost"]) == pytest.approx([1200])
    assert any("Bids cross" in warning for warning in result.warnings)

    calm = sample_of(network, [[80, 0, 0, 10]], [[0, 90]], bids=bids_of(*steps[:2], ("g2", "up", 10, 26), steps[3]))
    assert (calm.repair().decisions["crossing_gain"][0], calm.repair().warnings) == (0, ())


def test_a_unit_moves_no_further_than_its_steps_reach():
    network = make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0)
    steps = [("g1", "up", 10, 60), ("g1", "up", 15, 40)]
    result = sample_of(network, [[90, 0]], [[0, 90]], bids=bids_of(*steps)).repair()
    assert result.decisions["status"][0] == "infeasible"
    assert list(result.setpoints.iloc[1][["p_mw", "cost", "at_bound"]]) == pytest.approx([25, 15 * 40 + 10 * 60, "max"])


def full_store():
    """The line is overloaded unless the store before it absorbs power, or the cheap unit there is turned down."""
    network = make_network([(0, 1)], unit_buses=[0, 1, 0], rating_mw=50.0, cost_up=[30, 30, 0], cost_down=[10, 10, 0])
    energy = {"min_mwh": 0.0, "max_mwh": 20.0, "initial_mwh": 20.0, "efficiency_in": 0.5, "efficiency_out": 0.5}
    columns = {name: [np.nan, np.nan, value] for name, value in energy.items()}
    return sample_of(network, [[60, 0, 0]], [[0, 60]]).with_units(p_min_mw=[0, 0, -40.0], **columns)


def test_a_full_store_wastes_no_energy_to_absorb_power():
    sample = full_store()
    result = sample.repair()
    assert list(result.setpoints["p_mw"]) == pytest.approx([50, 10, 0])
    assert least_cost(sample.with_units(p_max_mw=[200, 200, 40.0]), may_waste=True) < result.decisions["cost"][0] - 1


def test_least_squares_leave_storage_alone_and_say_so():
    result = with_storage(on_one_day(mesh(0, 3)), np.random.default_rng(0)).changed(objective="quadratic").repair()
    assert not result.setpoints.dropna(subset="energy_mwh")["delta_p_mw"].any()
    assert any("storage keeps its candidate" in warning for warning in result.warnings)


def test_the_verifier_finds_energy_out_of_range_and_a_false_gain():
    roomy = full_store().with_units(max_mwh=[np.nan, np.nan, 30.0])
    result = roomy.repair()
    assert result.setpoints["energy_mwh"][2] == pytest.approx(25)
    assert any("unit g2: its stored energy is out of range" in fault for fault in full_store().faults(result))
    assert any("duality gap" in fault for fault in roomy.faults(full_store().repair()))
    forged = replace(result, setpoints=result.setpoints.assign(energy_mwh=[np.nan, np.nan, 20.0]))
    assert any("its energy_mwh is not" in fault for fault in roomy.faults(forged))
    decisions = result.decisions.assign(crossing_gain=5.0, congestion_cost=result.decisions["cost"] + 5)
    assert any("crossing_gain is not" in fault for fault in roomy.faults(replace(result, decisions=decisions)))


def with_curves(*curves):
    network = make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0, p_max_mw=160.0)
    sample = sample_of(network, [[90, 0]], [[0, 90]]).changed(prices="cost_curves")
    return sample.with_units(cost_curve=[cost_curve.as_text(*curve) for curve in curves])


def test_a_cost_curve_prices_a_move_by_its_integral():
    """g0 saves 10 MW at 25 and 30 MW at 20. g1's marginal cost rises from 30 to 40 over its 40 MW."""
    sample = with_curves(([0, 80, 80, 160], [20, 20, 25, 25]), ([0, 160], [30, 70]))
    assert list(sample.repair().setpoints["cost"]) == pytest.approx([-850, 40 * 35])


def test_a_marginal_cost_that_falls_is_refused():
    with pytest.raises(InputError, match="unit 'g1' falls"):
        with_curves(([0], [20]), ([0, 160], [70, 30])).repair()
