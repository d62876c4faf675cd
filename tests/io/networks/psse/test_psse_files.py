import numpy as np
import pandas as pd
import pytest

from tcr.io.networks.read import read_network
from tests.io.networks.cases import read
from tests.io.networks.oracles import own_dc_flows

pypowsybl = pytest.importorskip("pypowsybl")

RAW = (
    """0, 100.0, 33, 0, 0, 60.0 / a case for the tests
first title, with 0 in it

1,'GEN, 1/2',18.0,3
2,'NORTH',345.0,1
3,'SOUTH',345.0,1
4,'TOWN',138.0,1
5,'TERTIARY',13.8,1
0 / END OF BUS DATA
4,'1',1,1,1,90.0,10.0
0
0
1,'1',90.0,0.0,9999.0,-9999.0,1.02,0,100.0,0,1,0,0,1,1,100,300.0,0.0
0
2,3,'1 ',0.0,0.1,0.0,100.0,120.0,140.0
2,3,'2',0.0,0.2,0.0,,60.0,70.0
2,3,'3',0.0,0.2,0.0,999.0,999.0,999.0
2,3,'3',0.0,0.2,0.0,50.0
0
1,2,0,'1',1,1,1,0,0,2,'STEP-UP',1
0, 0.05, 100.0
1.0,0.0,0.0,4000.0,4400.0,0.0
1.0,0.0
3,4,5,'T1',1,1,1,0,0,2,'THREE',1
0,0.1,100.0,0,0.1,100.0,0,0.1,100.0
1.0,0.0,0.0,201.0,202.0,203.0
1.0,0.0,0.0,101.0,102.0,103.0
1.0,0.0,0.0,31.0,32.0,33.0
0
"""
    + "0\n" * 13
    + "Q\n"
)
RATES = [
    (100, 120, 140),
    (np.inf, 60, 70),
    (999, 999, 999),
    (50, 50, 50),
    (4000, 4400, 4400),
    (201, 202, 203),
    (101, 102, 103),
    (31, 32, 33),
]


def assert_whole(network):
    lines = network.lines
    after = [
        np.minimum(lines["rating_mw"] * lines[f"{term}_ratio"], lines[f"{term}_mw"])
        for term in ("emergency", "short_term")
    ]
    assert np.column_stack([lines["rating_mw"], *after]) == pytest.approx(np.array(RATES))
    assert list(own_dc_flows(network)) == pytest.approx([36, 18, 18, 18, 90, 90, -90, 0], abs=1e-9)


@pytest.mark.parametrize(
    "saved",
    [RAW, RAW.replace("\n", "\r\n").encode("utf-8-sig"), RAW.replace("TOWN", "KÖLN").encode("cp1252")],
    ids=["plain", "windows", "code page"],
)
def test_all_three_rates_are_kept(tmp_path, saved):
    network = read(tmp_path, saved, "GRID.RAW")
    assert_whole(network)
    assert network.lines.index[0] == "L-2-3-1 "
    assert network.bus_aliases["4"] == "B4"


@pytest.mark.parametrize("suffix", ["raw", "rawx"])
def test_version_35_as_the_library_writes_it(tmp_path, suffix):
    model = pypowsybl.network.create_eurostag_tutorial_example1_network()
    limits = {"side": "ONE", "type": "APPARENT_POWER", "name": list("ABC"), "value": [700.0, 800.0, 900.0]}
    owner = pd.Index(["NGEN_NHV1"] * 3, name="element_id")
    model.create_loading_limits(pd.DataFrame(limits | {"acceptable_duration": [-1, 1200, 60]}, owner))
    model.save(tmp_path / "grid", "PSS/E", {"psse.export.raw-format": str(suffix == "raw").lower()})
    lines = read_network(tmp_path / f"grid.{suffix}").lines.query("rating_mw == 700")
    assert lines[["emergency_ratio", "short_term_ratio"]].to_numpy() * 700 == pytest.approx(np.array([[800, 900]]))
