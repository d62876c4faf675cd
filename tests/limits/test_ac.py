from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from tcr.certificate.replay import replay
from tests.repair.grids import feeder, make_network, mesh, sample_of


@pytest.mark.parametrize("seed", range(4))
def test_the_ac_flow_of_a_repair_sits_just_inside_its_limits(seed):
    linear = mesh(seed)
    sample, network = linear.changed(physics="ac", limit="mw"), linear.case.network

    def loading(result):
        return (abs(replay(sample.case, network, result.setpoints, sample.loads)[0]) / network.lines["rating_mw"]).max(
            axis=1
        )

    result = sample.repair()
    moved = (result.decisions["cost"] > 0).to_numpy()
    assert loading(linear.repair()).max() > 1.001
    assert loading(result).max() <= 1
    assert loading(result)[moved].min() > 0.999
    assert set(result.decisions["ac_check"]) == {"passed"}


@pytest.mark.parametrize("seed", range(3))
def test_a_feeder_is_lifted_to_its_ac_voltage_limit(seed):
    sample = feeder(seed).changed(physics="ac")
    lowest = replay(sample.case, sample.case.network, sample.repair().setpoints, sample.loads)[1].min(axis=1)
    assert np.all((lowest >= 0.95) & (lowest < 0.95002))


def test_an_hour_whose_flow_diverges_is_never_certified():
    network = make_network([(0, 1)], unit_buses=[0], x_pu=0.5, p_max_mw=900.0)
    result = sample_of(network, [[500], [20]], [[0, 500], [0, 20]], physics="ac").repair()
    assert result.decisions["status"].tolist() == ["infeasible", "unchanged"]
    assert result.decisions["ac_check"].tolist() == ["diverged", "passed"]
    assert result.constraints["kind"].tolist() == ["ac_flow"]


def test_a_candidate_that_diverges_can_still_be_repaired():
    network = make_network([(0, 1)], unit_buses=[0, 1], x_pu=0.5, r_pu=0.05, rating_mw=50.0, p_max_mw=900.0)
    result = sample_of(network, [[500, 0]], [[0, 500]], physics="ac").repair()
    assert result.decisions[["status", "ac_check"]].iloc[0].tolist() == ["repaired", "passed"]
    assert result.setpoints["p_mw"][0] < 49


def pandapower_of(sample, result, hour, without=None):
    """The solved net of one repaired hour at 100 kV, where 1 pu is 100 ohms."""
    network, time = sample.case.network, result.decisions["time"][hour]
    net = pp.create_empty_network(sn_mva=100)
    bus = dict(zip(network.buses.index, pp.create_buses(net, len(network.buses), vn_kv=100), strict=True))
    pp.create_ext_grid(net, 0)
    for name, line in network.lines.iterrows():
        ends, closed = (bus[line.from_bus], bus[line.to_bus]), name != without
        pp.create_line_from_parameters(net, *ends, 1, line.r_pu * 100, line.x_pu * 100, 0, 1, in_service=closed)
    for row in sample.loads[sample.loads["time"] == time].itertuples():
        pp.create_load(net, bus[row.bus], row.p_mw, row.q_mvar)
    for row in result.setpoints[result.setpoints["time"] == time].itertuples():
        unit = network.units.loc[row.unit]
        if network.buses["role"][unit.bus] == "pv":
            pp.create_gen(net, bus[unit.bus], row.p_mw, min_q_mvar=unit.q_min_mvar, max_q_mvar=unit.q_max_mvar)
        else:
            pp.create_sgen(net, bus[unit.bus], row.p_mw)
    pp.runpp(net, enforce_q_lims=sample.case.settings.reactive_limits, numba=False, tolerance_mva=1e-9)
    return net


@pytest.mark.parametrize("reactive_limits", [False, True])
def test_currents_and_voltages_before_and_after_outages_are_pandapowers(reactive_limits):
    sample = mesh(2, count=2)
    # pandapower's reference has no reactive limit.
    range_mvar = np.where(sample.case.network.unit_index == 0, np.inf, 15.0)
    sample = sample.with_units(q_min_mvar=-range_mvar, q_max_mvar=range_mvar)
    network = sample.case.network
    buses = network.buses.assign(role=["reference", *["pq", "pv"] * 4], v_min_pu=0.992)
    sample = replace(sample, loads=sample.loads.assign(q_mvar=sample.loads["p_mw"] / 4))
    sample = sample.changed(network=replace(network, buses=buses), physics="ac", contingencies=("l0", "l3", "l5"))
    sample = sample.changed(reactive_limits=reactive_limits)
    result, breaches = sample.repair(), 0
    assert set(result.decisions["status"]) == {"repaired"}
    assert result.constraints["contingency"].notna().any()
    for hour, time in enumerate(result.decisions["time"]):
        highest = 0.0
        for outage in (None, *sample.case.contingencies):
            net = pandapower_of(sample, result, hour, outage)
            limit_ka = network.lines["rating_mw"].to_numpy() * (1.3 if outage else 1) / (np.sqrt(3) * 100)
            highest = max(highest, (net.res_line["i_ka"] / limit_ka).max())
            low = net.res_bus["vm_pu"].set_axis(buses.index).loc[lambda voltage: voltage < 0.992]
            listed = result.voltages[result.voltages["contingency"].fillna("") == (outage or "")]
            listed = listed[listed["time"] == time]
            assert dict(zip(listed["bus"], listed["value"], strict=True)) == pytest.approx(low.to_dict())
            breaches += len(low)
        assert 0.9999 < highest <= 1
    assert breaches
    assert any("voltages leave their band" in warning for warning in result.warnings)


def test_mvar_leave_less_room_for_mw_unless_the_limit_is_in_mw():
    """80 MW and 30 Mvar drawn over a short line of 50 MVA leave 40 MW for it."""
    network = make_network([(0, 1)], unit_buses=[0, 1], x_pu=1e-4, rating_mw=50.0)
    sample = sample_of(network, [[80, 0]], [[0, 80]], [[0, 30]], physics="ac")
    carried = [sample.changed(limit=limit).repair().setpoints["p_mw"][0] for limit in (None, "mva", "mw")]
    assert carried == pytest.approx([40, 40, 50], abs=0.01)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("tcr.physics.outages.BLOCK_ENTRIES", 1)


def test_on_a_large_grid_an_outage_that_collapses_the_voltage_is_found_far_from_any_limit(as_if_large):
    # One lossless line of 0.4 pu delivers at most 125 MW at unity power factor.
    network = make_network([(0, 1), (0, 1)], unit_buses=[0], x_pu=0.4, r_pu=0.0, rating_mw=900.0, p_max_mw=900.0)
    load_mw = np.array([130.0, 20.0, 126.0, 120.0])
    sample = sample_of(network, load_mw[:, None], np.c_[0 * load_mw, load_mw], physics="ac", contingencies=("l0",))
    assert sample.repair().decisions["ac_check"].tolist() == ["diverged", "passed", "diverged", "passed"]


def test_on_a_large_grid_an_overload_that_only_mvar_bring_is_repaired(as_if_large):
    network = make_network([(0, 1), (0, 1)], unit_buses=[0, 1], x_pu=0.01, r_pu=0.0, rating_mw=100.0)
    sample = sample_of(network, [[50, 0]], [[0, 50]], physics="ac", contingencies=("l0",))
    result = (
        replace(sample, loads=sample.loads.assign(q_mvar=[0.0, 90.0]))
        .with_lines(emergency_ratio=1.0)
        .changed(limit="mva")
        .repair()
    )
    assert result.decisions["status"].tolist() == ["repaired"]
    assert result.setpoints["p_mw"][0] == pytest.approx(np.sqrt(100**2 - 91**2), abs=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_choosing_among_the_outages_costs_what_solving_all_of_them_does(seed, request):
    sample = mesh(seed, count=3)
    sample = sample.changed(physics="ac", contingencies=tuple(sample.case.network.lines.index))
    every = sample.repair().decisions
    request.getfixturevalue("as_if_large")
    chosen = sample.repair().decisions
    assert chosen["status"].tolist() == every["status"].tolist()
    assert chosen["cost"].to_numpy() == pytest.approx(every["cost"].to_numpy(), rel=1e-3, abs=1e-3)
