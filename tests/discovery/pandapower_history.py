"""AC histories on the IEEE 14-bus grid, solved by pandapower."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as examples

from tcr.io.networks.pandapower.net import from_pandapower
from tests.discovery.histories import readings, study_of
from tests.repair.grids import hours

SCANS = 36
SIGMA = {"flow_mw": 0.2, "flow_mvar": 0.2, "voltage_pu": 0.001}
# Positions among the network's lines, which list pandapower's 15 lines before its transformers.
WRONG_LINE, WRONG_TRANSFORMER, REACTANCE_RATIO, TAP_RATIO = 3, 16, 1.5, 1.03


def _both(net, of_lines, of_transformers):
    return np.r_[net.res_line[of_lines], net.res_trafo[of_transformers]]


@cache
def true_values(change):
    """The nominal network, and by (kind, end) what the true one reads, as scans by lines or buses.

    `change(net, scan)` alters the true grid before each scan, unless it is None.
    """
    net, random, scans = examples.case14(), np.random.default_rng(0), []
    nominal, load = from_pandapower(net), net.load[["p_mw", "q_mvar"]].copy()
    net.line.loc[WRONG_LINE, "x_ohm_per_km"] *= REACTANCE_RATIO
    net.trafo.loc[WRONG_TRANSFORMER - len(net.line), "vn_hv_kv"] *= TAP_RATIO
    for scan in range(SCANS):
        net.load[["p_mw", "q_mvar"]] = load * random.uniform(0.6, 1.3, load.shape)
        net.gen["p_mw"] = random.uniform(0, 40, len(net.gen))
        if change:
            change(net, scan)
        pp.runpp(net, numba=False)
        shunt_mvar = np.bincount(net.shunt["bus"], net.res_shunt["q_mvar"], len(net.bus))
        scans.append(
            {
                ("flow_mw", "from"): _both(net, "p_from_mw", "p_hv_mw"),
                ("flow_mw", "to"): _both(net, "p_to_mw", "p_lv_mw"),
                ("flow_mvar", "from"): _both(net, "q_from_mvar", "q_hv_mvar"),
                ("flow_mvar", "to"): _both(net, "q_to_mvar", "q_lv_mvar"),
                ("current_a", "from"): 1000 * _both(net, "i_from_ka", "i_hv_ka"),
                ("current_a", "to"): 1000 * _both(net, "i_to_ka", "i_lv_ka"),
                ("voltage_pu", None): net.res_bus["vm_pu"].to_numpy(copy=True),
                ("injection_mw", None): -net.res_bus["p_mw"].to_numpy(),
                ("injection_mvar", None): shunt_mvar - net.res_bus["q_mvar"].to_numpy(),
            }
        )
    return nominal, {key: np.array([scan[key] for scan in scans]) for key in scans[0]}


def ac_study(*meters, change=None):
    """A study with exact injections and these noisy meters, each a (kind, end), on every line or bus."""
    (network, values), times, random, tables = true_values(change), hours(SCANS), np.random.default_rng(1), []
    for kind, end in (*meters, ("injection_mw", None), ("injection_mvar", None)):
        value, sigma = values[kind, end], SIGMA.get(kind, 0.0)
        if kind == "current_a":
            # The case's low-voltage side is at 208 V, so currents span orders of magnitude.
            sigma = 0.005 * value.mean(axis=0)
        noisy = value + sigma * random.standard_normal(value.shape)
        ids = network.lines.index if end else network.buses.index
        tables.append(readings(kind, ids, times, noisy).assign(end=end))
    study = study_of(network, times, *tables)
    return replace(study, physics="ac")
