"""Handing a RAW or RAWX file back with changes."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tcr.errors import InputError
from tcr.io.networks.psse.write import write_psse
from tcr.model.switchgear import separated
from tests.io.networks.cases import read
from tests.io.networks.oracles import own_ac_state, own_dc_flows
from tests.io.networks.psse.cases import COUPLER, SUBSTATION, branch, gen, lcc, raw, trafo, vsc, with_substation

THREE_WINDINGS = """1,2,3,'W',2,3,1,0,0,2,'',1
2e5,0.2,200,1e5,0.15,100,1e5,0.25,100
235,0,0,100,0,0,0,0,1.1,0.9,1.1,0.9,33,1
230,0,0,100
21,0,0,100"""


def changed(network, **tables):
    """`tables` have new values by id and column."""
    edited = {name: getattr(network, name).copy() for name in tables}
    for name, cells in tables.items():
        for cell, value in cells.items():
            edited[name].loc[cell] = value
    return replace(network, **edited)


def meshed():
    return raw(
        bus="1,'KÖLN',230.0,3\n2,'B',230.0,2\n3,'C',20.0,1",
        branch=f"{branch(1, 2, r=0.01)} / the old one\n1 2 '2' 0.0 0.2",
        trafo=trafo("2,2,1", impedance="0.01,0.3,200", first="235,0,0", second="225,0") + "\n" + THREE_WINDINGS,
        table="1,0.9,1.0,1.1,2.0",
    ).replace("0, 100.0, 33", "0, 250.0, 33")


def wanted_of(network):
    lines = {("L-1-2-1", "x_pu"): 0.05, ("L-1-2-2", "in_service"): False, ("T-1-2-T", "shift_deg"): -2.5}
    lines |= {("T-1-2-T", "x_pu"): 0.2, ("T-1-2-3-W 1", "tap"): 1.04, ("T-1-2-3-W 1", "x_pu"): 0.17}
    return changed(
        network,
        lines=lines | {("L-1-2-1", "rating_mw"): 60},
        units={("B1-G1", "p_mw"): 131.25, ("B2-G1", "p_mw"): 48.75},
        buses={("B2", "load_mw"): 170, ("B3", "load_mw"): 10, ("B3", "shunt_mvar"): 4, ("B2", "v_set_pu"): 1.01},
    )


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_the_file_gives_the_wanted_flows_and_keeps_the_rest(tmp_path, encoding):
    content = meshed().replace("\n", "\r\n").encode(encoding)
    network = read(tmp_path, content, "grid.raw")
    assert write_psse(content, "grid.raw", network) == content
    wanted = wanted_of(network)
    written = write_psse(content, "grid.raw", wanted)
    again = read(tmp_path, written, "grid.raw")
    assert own_ac_state(again).from_mva == pytest.approx(own_ac_state(wanted).from_mva, abs=1e-5)
    assert again.lines["rating_mw"]["L-1-2-1"] == 60
    text = written.decode(encoding)
    assert "1,'KÖLN',230.0,3\r\n" in text
    assert " / the old one\r\n1 2 '2' 0.0 0.2,,,,,,,,,0\r\n" in text
    assert text.count("\n") == text.count("\r\n") == meshed().count("\n") + 2


def test_another_program_finds_the_wanted_flows(shared, tmp_path):
    pypowsybl = pytest.importorskip("pypowsybl")
    content = (shared / "networks" / "psse35_ieee24.raw").read_bytes()
    network = read(tmp_path, content, "grid.raw")
    outputs = network.units["p_mw"] * network.buses["load_mw"].sum() / network.units["p_mw"].sum()
    lines = network.lines.index
    shifter = lines[lines.str.startswith("T")][0]
    wanted = changed(
        replace(network, units=network.units.assign(p_mw=outputs)),
        lines={(lines[1], "in_service"): False, (lines[5], "x_pu"): 0.3, (shifter, "shift_deg"): 4.0},
    )
    (tmp_path / "new.raw").write_bytes(write_psse(content, "grid.raw", wanted))
    model = pypowsybl.network.load(tmp_path / "new.raw")
    pypowsybl.loadflow.run_dc(model, pypowsybl.loadflow.Parameters(distributed_slack=False))
    assert list(model.get_branches()["p1"][lines].fillna(0.0)) == pytest.approx(list(own_dc_flows(wanted)), abs=0.01)


@pytest.mark.parametrize(
    "sections",
    [{"lcc": lcc(-100)}, {"lcc": lcc(250, mode=2)}, {"lcc": lcc(0)}, {"vsc": vsc(loss_kw=100)}],
)
def test_a_link_gets_its_order_in_the_terms_of_its_record(tmp_path, sections):
    content = raw(**sections).encode()
    network = read(tmp_path, content, "grid.raw")
    wanted = replace(network, links=network.links.assign(p_mw=55.0))
    assert read(tmp_path, write_psse(content, "grid.raw", wanted), "grid.raw").links["p_mw"].item() == pytest.approx(55)
    blocked = replace(network, links=network.links.assign(in_service=False))
    assert read(tmp_path, write_psse(content, "grid.raw", blocked), "grid.raw").links.empty


def test_a_coupler_is_opened_in_its_substation(tmp_path):
    content = with_substation().encode()
    wanted = changed(separated(read(tmp_path, content, "grid.raw"), [COUPLER]), lines={(COUPLER, "in_service"): False})
    assert write_psse(content, "grid.raw", wanted) == content.replace(b"'COUPLER',2,1", b"'COUPLER',2,0")


def test_version_30_has_its_shunts_in_the_bus_records(tmp_path):
    content = raw(30).encode()
    wanted = changed(read(tmp_path, content, "grid.raw"), buses={("B2", "shunt_mvar"): 12.0})
    assert write_psse(content, "grid.raw", wanted) == content.replace(b"230.0,2\n", b"230.0,2,,12.0\n")


def test_rawx(tmp_path):
    tables = {
        "caseid": {"fields": ["ic", "sbase", "rev"], "data": [0, 100, 35]},
        "bus": {"fields": ["ibus", "baskv", "ide"], "data": [[1, 230, 3], [2, 230, 1]]},
        "generator": {"fields": ["ibus", "pg"], "data": [[1, 0]]},
        "acline": {"fields": ["ibus", "jbus", "ckt", "xpu"], "data": [[1, 2, "1", 0.1], [1, 2, "2", 0.1]]},
    }
    content = json.dumps({"network": tables}).encode()
    wanted = changed(
        read(tmp_path, content, "grid.rawx"),
        units={("B1-G1", "p_mw"): 30},
        buses={("B2", "load_mw"): 30},
        lines={("L-1-2-2", "in_service"): False},
    )
    assert list(own_dc_flows(read(tmp_path, write_psse(content, "grid.rawx", wanted), "grid.rawx"))) == [30, 0]


@pytest.mark.parametrize(
    ("text", "cell", "value"),
    [
        (raw(gen=gen(1, 150)), ("L-1-2-1", "shift_deg"), 3.0),
        (with_substation(SUBSTATION.replace("2,4,'1','',2,1", "2,4,'1','',2,0")), ("L-1-2-2", "in_service"), np.True_),
    ],
    ids=["a shift on a line", "an open bay"],
)
def test_what_the_file_cannot_hold_is_refused(tmp_path, text, cell, value):
    wanted = changed(read(tmp_path, text, "grid.raw"), lines={cell: value})
    with pytest.raises(InputError, match=f"{cell[0]}.*{cell[1]}"):
        write_psse(text.encode(), "grid.raw", wanted)
