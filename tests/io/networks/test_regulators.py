"""Tap changers and switched shunts that hold a voltage, as files declare them and as OpenLoadFlow moves them."""

import numpy as np
import pandas as pd
import pytest

from tcr.model.regulators import with_declared
from tcr.physics.ac import AcFlow
from tcr.physics.quantities import loading
from tcr.physics.sampled import SampledFlow
from tcr.physics.slopes import AcSlopes
from tests.io.networks.oracles import own_injections
from tests.io.networks.psse import cases as psse

BAND = ["held_bus", "held_min_pu", "held_max_pu"]


@pytest.mark.parametrize(
    ("codes", "ratio", "limits"), [("1,1,1", "1.05", "1.1,0.95"), ("2,1,1", "241.5", "253,218.5")], ids=["pu", "kV"]
)
def test_a_psse_winding_holds_its_controlled_bus(tmp_path, codes, ratio, limits):
    second = "230,0" if codes[0] == "2" else "1,0"
    record = psse.trafo(codes, first=f"{ratio},0,0", second=second, control=f",1,-2,{limits},1.02,0.99,17")
    transformer = psse.network_of(tmp_path, trafo=record).lines.iloc[-1]
    assert transformer[BAND].tolist() == ["B2", 0.99, 1.02]
    assert transformer[["tap_min", "tap", "tap_max"]].tolist() == pytest.approx([0.95, 1.05, 1.1])


@pytest.mark.parametrize("control", ["-1,2", "2,2", "1,0"], ids=["switched off", "of Mvar", "of no bus"])
def test_other_psse_controls_hold_no_voltage(tmp_path, control):
    network = psse.network_of(tmp_path, trafo=psse.trafo(control=f",{control},1.1,0.9,1.02,0.99,17"))
    assert with_declared(None, network, 10) is None


@pytest.mark.parametrize(
    ("version", "record"),
    [
        (30, "2,1,1.03,1.0,0,100,'',10,1,-20,3,10"),
        (33, "2,1,0,1,1.03,1.0,0,100,'',10,1,-20,3,10"),
        (35, "2,'1',1,0,1,1.03,1.0,0,0,100,'',10,1,1,-20,1,3,10,0,5,50"),
    ],
)
def test_a_psse_shunt_ranges_over_its_blocks(tmp_path, version, record):
    bus = psse.network_of(tmp_path, version, switched=record).buses.loc["B2"]
    assert bus[BAND].tolist() == ["B2", 1.0, 1.03]
    assert bus[["shunt_min_mvar", "shunt_mvar", "shunt_max_mvar"]].tolist() == [-20, 10, 30]


def regulated_grid(pypowsybl):
    """At 100 kV: a generator, a transformer and a line in parallel to a load, and a far load with a shunt."""

    def rows(ids, **columns):
        return pd.DataFrame(columns, pd.Index(ids, name="id"))

    def at(buses, side=""):
        return {f"voltage_level{side}_id": [f"V{bus}" for bus in buses], f"bus{side}_id": list(buses)}

    model = pypowsybl.network.create_empty()
    model.create_substations(id="S")
    levels = ["VA", "VB", "VC"]
    model.create_voltage_levels(rows(levels, substation_id="S", topology_kind="BUS_BREAKER", nominal_v=100.0))
    model.create_buses(rows(list("ABC"), voltage_level_id=levels))
    holding = {"target_v": 100.0, "voltage_regulator_on": True}
    model.create_generators(rows(["G"], **at("A"), min_p=0.0, max_p=500.0, target_p=200.0, **holding))
    model.create_loads(rows(["DB", "DC"], **at("BC"), p0=[140.0, 60.0], q0=[30.0, 25.0]))
    no_shunts = dict.fromkeys(["g1", "g2", "b1", "b2"], 0.0)
    model.create_lines(rows(["AB", "BC"], **at("AB", 1), **at("BC", 2), r=1.0, x=[20.0, 15.0], **no_shunts))
    ratio = {"rated_u1": 100.0, "rated_u2": 100.0}
    model.create_2_windings_transformers(rows(["T"], **at("A", 1), **at("B", 2), r=0.2, x=8.0, g=0.0, b=0.0, **ratio))
    control = {"target_v": 99.0, "target_deadband": 1.0, "regulated_side": "TWO"}
    steps = rows(["T"] * 33, rho=np.linspace(0.9, 1.1, 33), r=0.0, x=0.0, g=0.0, b=0.0)
    model.create_ratio_tap_changers(rows(["T"], tap=16, low_tap=0, oltc=True, regulating=True, **control), steps)
    sections = rows(["K"], g_per_section=0.0, b_per_section=3e-4, max_section_count=20)
    model.create_shunt_compensators(rows(["K"], **at("C"), model_type="LINEAR", section_count=2), sections)
    model.update_shunt_compensators(id="K", target_v=98.0, target_deadband=1.0)
    model.update_shunt_compensators(id="K", voltage_regulation_on=True)
    return model


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_samples_cover_the_currents_that_openloadflow_finds():
    pypowsybl = pytest.importorskip("pypowsybl")
    from tcr.io.networks.powsybl.net import from_powsybl

    model = regulated_grid(pypowsybl)
    network = from_powsybl(model)
    assert network.lines.loc["T", ["tap_min", "tap_max"]].tolist() == pytest.approx([1 / 1.1, 1 / 0.9])
    assert network.buses[["shunt_min_mvar", "shunt_max_mvar"]].max().tolist() == pytest.approx([0, 60])

    flow = AcFlow(network)
    state = flow.solve(*own_injections(network, with_shunts=False))
    regulators = with_declared(None, network, 200)
    sampled = SampledFlow(AcSlopes(flow, state, 0), [], regulators, 200, np.zeros(3, bool))
    frozen = loading(network, state, "current")[0]
    samples = frozen[:, None] + sampled.loading_errors("current", np.arange(3))

    modes = {f"{device}VoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL" for device in ("shunt", "transformer")}
    parameters = pypowsybl.loadflow.Parameters(
        transformer_voltage_control_on=True, shunt_compensator_voltage_control_on=True, provider_parameters=modes
    )
    pypowsybl.loadflow.run_ac(model, parameters)
    amperes = model.get_branches(attributes=["i1", "i2"]).max(axis=1)[network.lines.index].to_numpy()
    true = amperes * np.sqrt(3) / 10
    assert (frozen / true > 1.1).sum() == 2
    assert (samples.min(axis=1) < true * 1.005).all()
    assert (samples.max(axis=1) > true * 0.995).all()
    assert np.median(samples, axis=1) == pytest.approx(true, rel=0.02)
