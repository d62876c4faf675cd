"""Public files of each format against the flows and limits that their libraries give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.io.networks.read import read_network
from tests.io.networks.oracles import own_dc_flows

SAMPLES = [
    *("cgmes2_microgrid.zip", "cgmes2_microgrid_be.zip", "cgmes3_microgrid.zip", "xiidm_case9_hvdc.xiidm"),
    *("psse33_three_winding.raw", "psse33_nordic44.raw", "psse35_ieee24.raw", "psse35_two_substations.raw"),
    *("ucte_phase_shifters.uct", "ucte_x_nodes.uct", "pypsa_scigrid_de.nc", "pypsa_ac_dc_meshed.zip"),
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_gives_its_reference_flows_and_limits(shared, name):
    pytest.importorskip("pypsa" if name.startswith("pypsa") else "pypowsybl")
    path = shared / "networks" / name
    network = read_network(path)
    if name in ("ucte_x_nodes.uct", "cgmes2_microgrid.zip"):
        assert list(read_network(path).lines.index) == list(network.lines.index)
    outputs = pd.read_csv(path.with_suffix(".units.csv"), index_col="unit")["p_mw"]
    units = network.units.assign(p_mw=outputs.reindex(network.units.index).fillna(network.units["p_mw"]))
    expected = pd.read_csv(path.with_suffix(".flows.csv"), dtype={"line": str}).set_index("line")
    if path.with_suffix(".windings.csv").exists():
        windings = pd.read_csv(path.with_suffix(".windings.csv"))
        ids = windings["transformer"].str.rstrip() + " " + windings["winding"].astype(str)
        expected = pd.concat([expected, windings.set_index(ids)])
    assert outputs.index.isin(units.index).all()
    assert list(own_dc_flows(replace(network, units=units))[expected.index]) == pytest.approx(
        list(expected["flow_mw"]), abs=0.01
    )
    assert list(network.lines["rating_mw"][expected.index]) == pytest.approx(
        list(expected["limit_mva"].fillna(np.inf)), abs=0.01
    )
