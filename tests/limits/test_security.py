"""Outages and ramps."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import tcr
from tcr.certificate.batch import repair_hours
from tcr.limits import screening
from tcr.model.belief import Belief
from tcr.physics import outages
from tests.repair.grids import brute_force, hours, long, make_network, mesh, ptdf, sample_of, wide


def secured(sample):
    return sample.changed(contingencies=tuple(sample.case.network.lines.index))


@pytest.mark.parametrize("block_entries", [2_000_000, 40], ids=["all factors kept", "factors recomputed"])
@pytest.mark.parametrize("seed", range(4))
def test_outages_match_one_lp_holding_them_all(seed, block_entries, monkeypatch):
    monkeypatch.setattr(outages, "BLOCK_ENTRIES", block_entries)
    monkeypatch.setattr(screening, "KEPT_FACTOR", 0.2)
    sample = secured(mesh(seed))
    result = sample.repair()
    np.testing.assert_allclose(result.decisions["cost"], brute_force(sample), rtol=1e-7, atol=1e-5)
    assert result.constraints["contingency"].notna().any()


@pytest.mark.parametrize("with_outages", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_ramps_match_one_lp_across_midnight_and_from_the_day_before(seed, with_outages):
    sample = mesh(seed).with_units(ramp_mw_per_h=[12.0, 15, 20, 9, 25, 14, 11, 30, np.inf])
    sample = secured(sample) if with_outages else sample
    previous_mw = wide(sample.loads, "p_mw", "bus")[0] + 3
    previous = long("unit", sample.case.network.units.index, hours(1, "2026-06-01 19:00"), p_mw=previous_mw)
    for start, start_mw in ((None, None), (previous, previous_mw)):
        result = sample.repair(previous=start)
        assert result.decisions["cost"].sum() == pytest.approx(brute_force(sample, start_mw).sum(), rel=1e-7)
        assert (result.constraints.query("kind == 'ramp'")["shadow_price"] > 0).any()


def test_post_outage_flows_match_pandapower():
    sample = secured(mesh(0, count=2))
    network, result = sample.case.network, sample.repair()
    net = pp.create_empty_network(sn_mva=100)
    bus = dict(zip(network.buses.index, pp.create_buses(net, 9, vn_kv=100), strict=True))
    pp.create_ext_grid(net, 0)
    pp.create_sgens(net, range(9), p_mw=0.0)
    for line in network.lines.itertuples():
        pp.create_line_from_parameters(net, bus[line.from_bus], bus[line.to_bus], 1, 0, line.x_pu * 100, 0, 1)
    rows = result.constraints.dropna(subset="contingency")
    assert len(rows)
    for row in rows.itertuples():
        at = result.setpoints["time"] == row.time
        net.sgen["p_mw"] = result.setpoints["p_mw"][at].to_numpy() - sample.loads["p_mw"][at].to_numpy()
        net.line["in_service"] = network.lines.index != row.contingency
        pp.rundcpp(net)
        assert row.value == pytest.approx(net.res_line["p_from_mw"][network.lines.index.get_loc(row.id)], abs=1e-6)
        assert row.limit == pytest.approx(1.3 * network.lines["rating_mw"][row.id])


def test_an_outage_that_splits_the_grid_says_what_it_cuts_off():
    network = make_network([(0, 1), (0, 1), (1, 2)], unit_buses=[0, 2], rating_mw=[50.0, 50, 500])
    result = secured(sample_of(network, [[90, 0]], [[0, 0, 90]])).repair()
    assert result.setpoints["p_mw"].tolist() == pytest.approx([65, 25])
    assert result.warnings[0].endswith(": l2.")
    lost = result.islanding[["contingency", "buses", "load_mw", "generation_mw", "cut_off"]]
    assert lost.to_numpy().tolist() == [["l2", 1, 90, pytest.approx(25), "b2"]]


def test_a_unit_starts_early_for_the_next_hour_and_that_hour_names_why():
    network = make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0, ramp_mw_per_h=[np.inf, 10.0])
    result = sample_of(network, [[40, 0], [80, 0]], [[0, 40], [0, 80]]).repair()
    assert wide(result.setpoints, "p_mw")[:, 1] == pytest.approx([20, 30])
    early = result.constraints.iloc[0]
    assert (early["kind"], early["id"]) == ("ramp_ahead", "g1")
    assert early[["shadow_price", "allocated_cost"]].tolist() == pytest.approx([40, 800])


def test_a_ramp_that_cannot_hold_makes_only_its_hour_infeasible():
    network = make_network([(0, 1)], unit_buses=[0, 1], ramp_mw_per_h=[10.0, np.inf])
    sample = sample_of(network, [[40, 0], [40, 0], [0, 40]], [[0, 40]] * 3)
    sample.candidates["p_min_mw"], sample.candidates["p_max_mw"] = [40, 0, 40, 0, 0, 0], [99, 99, 99, 99, 0, 99]
    result = sample.repair()
    assert result.decisions["status"].tolist() == ["unchanged", "unchanged", "infeasible"]
    assert result.constraints.query("kind == 'ramp'")["overload"].tolist() == pytest.approx([30])


def test_no_ramp_reaches_across_a_skipped_hour():
    network = make_network([(0, 1)], unit_buses=[0], ramp_mw_per_h=10.0)
    sample = sample_of(network, [[10], [50], [90]], [[0, 10], [0, 50], [0, 90]])
    sample.candidates.drop(index=1, inplace=True)
    assert sample.repair().decisions["status"].tolist() == ["unchanged", "unchanged"]


@pytest.mark.parametrize("seed", range(6))
def test_hours_are_infeasible_exactly_when_the_brute_force_lp_is(seed):
    sample = secured(mesh(seed, count=1)).with_units(p_max_mw=np.where(np.arange(9) % 3, 25.0, 300.0))
    assert (sample.repair().decisions["status"][0] == "infeasible") == (brute_force(sample) is None)


@pytest.mark.parametrize("objective", ["l1", "quadratic", "fewest-moves"])
@pytest.mark.parametrize("seed", range(2))
def test_a_day_that_outages_and_ramps_overconstrain_still_gets_proofs(seed, objective):
    sample = secured(mesh(seed, count=24)).with_units(ramp_mw_per_h=3.0).changed(objective=objective)
    assert brute_force(sample) is None
    assert (sample.repair().decisions["status"] == "infeasible").any()


def test_certified_hours_of_the_sample_study_survive_every_outage_on_the_true_grid(shared):
    folder = shared / "studies" / "rating-clean"
    study = tcr.load_study(folder / "study.toml")
    network, lines = study.network, study.network.lines
    result = tcr.repair_dispatch(replace(study, contingencies=tuple(lines.index)))
    times = result.decisions.query("status != 'infeasible'")["time"]

    def by_hour(table, key, column, ids):
        table = table.astype({key: str}).pivot_table(column, "time", key, "sum")
        return table.reindex(index=times, columns=ids)

    generation = result.setpoints.assign(bus=result.setpoints["unit"].map(network.units["bus"]))
    made, drawn = (by_hour(table, "bus", "p_mw", network.buses.index).fillna(0) for table in (generation, study.loads))
    true_mw = by_hour(pd.read_parquet(folder / "truth" / "ratings.parquet"), "line", "rating_mw", lines.index)
    true_mw = true_mw.fillna(lines["rating_mw"]).to_numpy()
    truth = tcr.read_network(folder / "truth" / "grid.m")
    truth = replace(truth, lines=truth.lines.assign(x_pu=truth.lines["x_pu"] * truth.lines["tap"]))
    secure = np.ones(len(times), bool)
    for outage in (None, *lines.index.drop(["52", "90"])):
        limit_mw = true_mw * (1 if outage is None else lines["emergency_ratio"].to_numpy())
        secure &= (abs((made - drawn).to_numpy() @ ptdf(truth, outage).T) <= limit_mw + 1e-3).all(axis=1)
    assert any("52, 90" in warning for warning in result.warnings)
    assert len(times) > 80
    assert secure.mean() >= 0.97


@pytest.mark.parametrize("seed", [0, 2])
def test_days_repaired_apart_and_mended_cost_what_one_lp_over_them_all_does(seed):
    sample = mesh(seed, count=56, buses=5).with_units(ramp_mw_per_h=[25.0, 18, 30, 14, np.inf])
    belief = Belief.trusting(sample.case.network)
    apart = repair_hours(sample.case, belief, sample.candidates, sample.loads, joined=False)
    least = brute_force(sample).sum()
    assert apart.decisions["cost"].sum() < least - 1
    decisions = sample.repair().decisions
    assert decisions["time"].is_monotonic_increasing
    assert decisions[["cost", "nominal_cost"]].sum().tolist() == pytest.approx([least, least], rel=1e-7)
