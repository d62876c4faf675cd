"""The true grid, against pandapower."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest

from tcr.io.networks.pandapower.net import from_pandapower
from tcr.model.contingency import Contingency
from tcr.simulation.operation import Operation
from tcr.simulation.plant import excess, respond
from tcr.simulation.scenario import Truth

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
TIMES = pd.date_range("2026-06-01", periods=3, freq="h", tz="UTC")


@pytest.fixture
def grid():
    """The 14-bus case at its own dispatch. A rating of 1 MW, and of none intact, makes the excess show the loading."""
    net = examples.case14()
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = 1.0, 0.0
    network = from_pandapower(net)
    lines = network.lines.assign(rating_mw=1e6, emergency_ratio=1e-6, short_term_ratio=1e-6)
    network = replace(network, lines=lines)
    by_hour = (
        network.units["p_mw"],
        0 * network.units["p_mw"],
        network.units["p_max_mw"],
        *network.own_loads(with_shunts=False),
    )
    return net, network, Operation(TIMES, *(np.tile(np.asarray(values, float), (3, 1)) for values in by_hour))


def from_mw(net):
    return np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw]


@pytest.mark.parametrize(
    ("physics", "solve"), [("linear", pp.rundcpp), ("ac", partial(pp.runpp, distributed_slack=True))]
)
def test_each_hour_has_its_own_topology_and_angles(grid, physics, solve):
    net, network, operation = grid
    line, shifter = network.lines.index[[2, len(net.line)]]
    switching = pd.DataFrame({"line": [line], "start": TIMES[1], "end": TIMES[2], "in_service": False})
    actions = pd.DataFrame(
        {"time": TIMES[1:], "contingency": None, "kind": "shift_deg", "id": shifter, "value": [5, -3]}
    )
    flow_mw = respond(Truth(network, physics, switching=switching), "dc", replace(operation, actions=actions)).flow_mw
    for hour, angle_deg in enumerate([0, 5, -3]):
        net.line.loc[2, "in_service"], net.trafo.loc[0, "shift_degree"] = hour != 1, angle_deg
        solve(net, numba=False)
        assert flow_mw[hour] == pytest.approx(np.nan_to_num(from_mw(net)), abs=1e-4)


def test_the_other_units_make_up_for_one_that_is_lost_with_a_line(grid):
    net, network, operation = grid
    (unit,) = network.units.index[network.units["p_mw"] == 40]
    lost = Contingency("both", (network.lines.index[2],), (unit,))
    found_mva = 1 + excess(Truth(network, "ac", limit="current", contingencies=(lost,)), "dc", operation)[0]

    net.line.loc[2, "in_service"] = net.gen.loc[0, "in_service"] = False
    net.gen.loc[1:, "p_mw"] += 40 / 3
    pp.runpp(net, numba=False, lightsim2grid=False, distributed_slack=True)
    expected_mva = net.res_line.i_ka.fillna(0).to_numpy() * np.sqrt(3) * net.bus.vn_kv[net.line.from_bus].to_numpy()
    assert found_mva[: len(net.line)] == pytest.approx(np.maximum(expected_mva, 1), abs=1e-4)


def test_what_an_outage_cuts_off_goes_dark(grid):
    net, network, operation = grid
    feeding = (net.line.to_bus == 13).to_numpy()
    lost = Contingency("bus 14", tuple(network.lines.index[np.flatnonzero(feeding)]))
    found_mw = 1 + excess(Truth(network, contingencies=(lost,)), "dc", operation)[0]

    net.line["in_service"] = ~feeding
    net.gen["p_mw"] -= net.load.p_mw[net.load.bus == 13].sum() / 4
    pp.rundcpp(net, numba=False)
    assert found_mw == pytest.approx(np.fmax(abs(from_mw(net)), 1), abs=1e-4)
