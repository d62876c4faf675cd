"""pypowsybl networks for the tests, and pypowsybl's own flows on them."""

import pandas as pd
import pytest

from tcr.physics.ac import AcFlow
from tcr.physics.dc import DcFlow
from tests.io.networks.oracles import own_injections

pypowsybl = pytest.importorskip("pypowsybl")


def every_element():
    """Four 400 kV buses in a ring, one of them at 380 kV, and a branch, injection and link of each kind."""
    model = pypowsybl.network.create_empty()
    kv = {"A": 400, "B": 400, "C": 400, "D": 380, "M": 225, "L": 20}
    model.create_substations(id=["S"])
    model.create_voltage_levels(
        id=[f"V{bus}" for bus in kv],
        substation_id=["S"] * 6,
        topology_kind=["BUS_BREAKER"] * 6,
        nominal_v=[*kv.values()],
    )
    model.create_buses(id=[*kv, "B2"], voltage_level_id=[*(f"V{bus}" for bus in kv), "VB"])
    model.create_switches(id="coupler", voltage_level_id="VB", bus1_id="B", bus2_id="B2", kind="BREAKER", open=False)
    for name, shunts in (("AB", (1e-4, 1e-4)), ("AC", (3e-4, -2e-4)), ("CD", (0, 0))):
        model.create_lines(id=name, **_ends(*name), r=1.0, x=12.0, g1=2e-6, b1=shunts[0], g2=0.0, b2=shunts[1])
    model.create_2_windings_transformers(
        id="shifter", **_ends(*"BC"), rated_u1=400.0, rated_u2=405.0, r=0.5, x=15.0, g=1e-6, b=-2e-5
    )
    changer = pd.DataFrame(
        {"low_tap": -2, "tap": 1, "regulation_mode": "CURRENT_LIMITER"}, pd.Index(["shifter"], name="id")
    )
    steps = {"alpha": [-3.0, -1.5, 0.0, 1.5, 3.0], "rho": 1.0, **dict.fromkeys("rxgb", 0.0)}
    model.create_phase_tap_changers(changer, pd.DataFrame(steps, pd.Index(["shifter"] * 5, name="id")))
    legs = {}
    for leg, (bus, rated_kv, x) in enumerate((("A", 410.0, 20.0), ("M", 225.0, -1.0), ("L", 21.0, 40.0)), 1):
        legs |= {f"voltage_level{leg}_id": f"V{bus}", f"bus{leg}_id": bus, f"rated_u{leg}": rated_kv}
        legs |= {f"r{leg}": 0.3, f"x{leg}": x, f"g{leg}": 0.0, f"b{leg}": -1e-5}
    model.create_3_windings_transformers(id="T3", rated_u0=400.0, **legs)
    for name, bus, p0 in (("west", "B", 0.0), ("east", "D", 0.0), ("abroad", "C", -70.0)):
        model.create_boundary_lines(
            id=name, **_at(bus), r=0.5, x=9.0, g=1e-5, b=1e-4, p0=p0, q0=5.0, pairing_key=name[2]
        )
    model.create_tie_lines(id="tie", boundary_line1_id="west", boundary_line2_id="east")
    for name, bus, p_mw, p_max_mw in (("G1", "A", 400.0, 900.0), ("G2", "D", 200.0, 9999.0), ("G3", "L", 60.0, 100.0)):
        regulation = {"voltage_regulator_on": name != "G3", "target_v": kv[bus] * 1.02, "target_q": 10.0}
        model.create_generators(id=name, **_at(bus), min_p=0.0, max_p=p_max_mw, target_p=p_mw, **regulation)
    model.create_extensions("slackTerminal", voltage_level_id="VA", element_id="G1")
    for bus, p_mw in (("B2", 300.0), ("C", 250.0), ("M", 150.0)):
        model.create_loads(id=f"load {bus}", **_at(bus), p0=p_mw, q0=30.0)
    model.create_batteries(id="battery", **_at("M"), min_p=-20.0, max_p=20.0, target_p=-5.0, target_q=2.0)
    model.create_static_var_compensators(
        id="svc", **_at("M"), b_min=-0.01, b_max=0.01, regulation_mode="REACTIVE_POWER", regulating=True, target_q=15.0
    )
    model.create_vsc_converter_stations(id="vsc", **_at("M"), voltage_regulator_on=False, target_q=8.0, loss_factor=1.0)
    model.create_vsc_converter_stations(
        id="vsc2", **_at("D"), voltage_regulator_on=False, target_q=0.0, loss_factor=2.0
    )
    model.create_hvdc_lines(
        id="link",
        **{"converter_station1_id": "vsc", "converter_station2_id": "vsc2", "r": 8.0, "nominal_v": 300.0},
        **{"converters_mode": "SIDE_1_INVERTER_SIDE_2_RECTIFIER", "target_p": 80.0, "max_p": 120.0},
    )
    return model


def _at(bus):
    return {"voltage_level_id": f"V{bus[0]}", "bus_id": bus}


def _ends(first, second):
    return {"voltage_level1_id": f"V{first}", "bus1_id": first, "voltage_level2_id": f"V{second}", "bus2_id": second}


def their_flows(model):
    """MW into side 1 of each branch of a solved model, under the ids that the reader gives."""
    halves, stars = model.get_boundary_lines(), model.get_3_windings_transformers()
    windings = [stars[f"p{leg}"].set_axis([f"{name.rstrip()} {leg}" for name in stars.index]) for leg in "123"]
    parts = [model.get_branches()["p1"], halves["p"][~halves["paired"].astype(bool)], *windings]
    return pd.concat([part for part in parts if len(part)]).fillna(0.0)


def assert_flows_match(model, network, *, ac_mw=0.01):
    """With pypowsybl's slack power put where it put it, so that the two need not choose the same reference."""
    tight = {"newtonRaphsonConvEpsPerEq": "1e-9"}
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False, use_reactive_limits=False, provider_parameters=tight
    )
    settings.component_mode = pypowsybl.loadflow.ComponentMode.ALL_CONNECTED
    for ac, tolerance_mw in ((False, 1e-6), (True, ac_mw)):
        results = (pypowsybl.loadflow.run_ac if ac else pypowsybl.loadflow.run_dc)(model, settings)
        p_mw, q_mvar = own_injections(network, with_shunts=not ac)
        for slack in (slack for result in results for slack in result.slack_bus_results):
            p_mw[0, network.buses.index.get_loc(network.bus_aliases.get(slack.id, slack.id))] += (
                slack.active_power_mismatch
            )
        flow_mw = AcFlow(network).solve(p_mw, q_mvar).flow_mw if ac else DcFlow(network).flows(p_mw)
        expected = their_flows(model)
        ours = pd.Series(flow_mw[0], network.lines.index)[expected.index]
        assert ours.to_dict() == pytest.approx(expected.to_dict(), abs=tolerance_mw, rel=0)
