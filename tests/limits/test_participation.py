"""Who takes the losses and makes up for a lost unit, on two buses where the answer can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from tcr.limits.grid import CaseGrid
from tcr.limits.topology import Topology
from tcr.model.belief import Belief, ErrorSamples
from tcr.model.case import Case
from tcr.model.contingency import Contingency
from tcr.model.participation import with_blocked
from tcr.physics import outages
from tcr.simulation.rts import rts_network
from tests.repair.grids import make_network, sample_of, wide

# A line of r = 0.02 and x = 0.1 delivers P = 1.5 pu from a bus at 1 pu: V⁴ - (1 - 2rP) V² + |z|² P² = 0.
LOSSES_MW = 100 * 0.02 * 1.5**2 / np.roots([1, -0.94, 0.0104 * 1.5**2]).max()


def one_line(p_mw):
    network = make_network([(0, 1)], unit_buses=[0], r_pu=0.02, p_max_mw=300.0)
    load_mw = np.tile([0.0, 150.0], (len(p_mw), 1))
    return sample_of(network, np.array(p_mw)[:, None], load_mw, physics="ac")


def test_a_candidate_that_covers_its_losses_is_left_alone():
    certificates = one_line([140.0, 150.0, 153.0, 154.92, 156.0, 170.0]).repair()
    assert certificates.setpoints["p_mw"].tolist() == pytest.approx(
        [150, 150, 153, 154.92, 156, 150 + LOSSES_MW], abs=2e-3
    )
    assert certificates.decisions["status"].tolist() == ["repaired", *["unchanged"] * 4, "repaired"]


def test_the_earlier_balance_is_another_rule():
    sample = one_line([154.92])
    assert sample.changed(early_balance=True).faults(sample.repair())


def two_units(**settings):
    """The reference is beside the load, so losses that the far unit takes load the line."""
    network = make_network([(1, 0)], unit_buses=[0, 1], r_pu=0.05, rating_mw=100.0, participation=[1.0, 3.0])
    return sample_of(network, np.array([[50.0, 100.0]]), np.array([[150.0, 0.0]]), physics="ac").changed(
        limit="mw", **settings
    )


def test_a_unit_leaves_room_on_its_line_for_its_share_of_the_losses():
    # With 1 pu sent at no Mvar into a bus at 1 pu: (V - r / V)² + (x / V)² = 1, and the losses are r / V².
    squared_pu = np.roots([1, -1.1, 0.05**2 + 0.1**2]).max()
    share_mw = 0.75 * 100 * 0.05 / squared_pu
    assert wide(two_units().repair().setpoints, "p_mw")[0] == pytest.approx([50 + share_mw, 100 - share_mw], abs=0.02)


def test_a_unit_at_its_upper_bound_leaves_its_share_to_the_others():
    full = two_units().with_lines(rating_mw=100.1).with_units(p_max_mw=[200.0, 100.0])
    assert full.repair().decisions["status"].tolist() == ["unchanged"]
    # With the near unit full instead, the far one takes all the losses, and no move can help.
    full = two_units().with_lines(rating_mw=104.5)
    assert full.repair().decisions["status"].tolist() == ["unchanged"]
    assert full.with_units(p_max_mw=[50.0, 200.0]).repair().decisions["status"].tolist() == ["infeasible"]


def test_the_reference_takes_the_losses_if_told_to_or_if_no_unit_takes_part():
    for sample in (two_units(losses="reference"), two_units().with_units(participation=np.nan)):
        unchanged = sample.with_lines(rating_mw=100.1).repair()
        assert unchanged.decisions["status"].tolist() == ["unchanged"]
    assert two_units().with_lines(rating_mw=100.1).faults(unchanged)


@pytest.mark.parametrize("limit", ["mw", "current"])
@pytest.mark.parametrize("reference", [0, 1])
def test_unless_told_who_takes_the_losses_the_margins_allow_for_either(limit, reference):
    """The line's own unit takes most of the losses, or as the reference all of them. Otherwise it takes none."""
    sample = two_units().changed(limit=limit).with_lines(rating_mw=90.0)
    network = sample.case.network
    role = ["pq", "reference"] if reference else ["reference", "pq"]
    sample = sample.changed(network=replace(network, buses=network.buses.assign(role=role)))
    belief = replace(Belief.trusting(sample.case.network), samples=ErrorSamples(300))

    results = {
        losses: sample.changed(losses=losses).repair(belief) for losses in ("either", "participation", "reference")
    }
    far_mw = {losses: wide(result.setpoints, "p_mw")[0, 1] for losses, result in results.items()}
    assert abs(far_mw["participation"] - far_mw["reference"]) > 0.5
    assert far_mw["either"] == pytest.approx(min(far_mw["participation"], far_mw["reference"]), abs=0.05)
    assert [len(result.notes) for result in results.values()] == [1, 0, 0]


@pytest.mark.parametrize("physics", ["linear", "ac"])
@pytest.mark.parametrize("participation", [np.nan, [1.0, 1.0, 1.0, 4.0]])
def test_a_unit_that_is_off_or_held_does_not_make_up_for_a_lost_one(physics, participation):
    units = {"p_max_mw": [200.0, 100, 200, 800], "cost_up": [10.0, 50, 30, 10], "cost_down": [10.0, 99, 10, 10]}
    network = make_network([(0, 1)], unit_buses=[0, 1, 1, 1], rating_mw=60.0, participation=participation, **units)
    p_mw = np.array([[40.0, 60, 10, 0], [40, 60, 10, 0], [40, 60, 5, 5]])
    lost = Contingency("lost", units=("g1",))
    sample = sample_of(network, p_mw, np.tile([0.0, 110.0], (3, 1)), physics=physics, contingencies=(lost,))
    held_mw = np.full(p_mw.shape, np.nan)
    held_mw[:, 3] = [0.0, np.nan, 5.0]
    candidates = sample.candidates.assign(p_min_mw=held_mw.ravel(), p_max_mw=held_mw.ravel())
    sample = replace(sample, candidates=candidates).with_lines(emergency_ratio=1.0).changed(limit="mw")
    # Alone, g0 and g2 take 30 MW each, and 10 MW must move from one to the other. With g3 the line has room.
    assert sample.repair().decisions["cost"].tolist() == pytest.approx([400, 0, 400], abs=0.5)


@pytest.mark.parametrize("block_entries", [outages.BLOCK_ENTRIES, 2_000])
def test_a_topology_that_borrows_its_balanced_outages_equals_one_built_afresh(block_entries, monkeypatch):
    monkeypatch.setattr(outages, "BLOCK_ENTRIES", block_entries)
    network, rng = rts_network(), np.random.default_rng(0)
    lines, units = network.lines.index, network.units.index
    of_units = [Contingency(f"lose {unit}", (lines[n],), (unit,)) for n, unit in enumerate(units[:40])]
    grid = CaseGrid(Case(network, contingencies=(*lines, *of_units)), network)
    blocked = rng.random(len(units)) < 0.5
    borrowed = grid.topology(network, blocked)
    afresh = Topology(grid.case, with_blocked(network, blocked), grid.controls, grid.layout)

    state = rng.normal(0, 100, (3, afresh.model.n_state))
    threshold = abs(afresh.monitored.values(state))[:, None].repeat(2, axis=1) + 5.0
    ours, theirs, usual = (each.screen.above(state, threshold) for each in (borrowed, afresh, grid.topology(network)))
    assert len(usual.value) != len(theirs.value)
    for column, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(column, expected, atol=1e-9)
    for number in range(len(grid.contingencies)):
        np.testing.assert_allclose(borrowed.screen.after(number, state), afresh.screen.after(number, state), atol=1e-9)
