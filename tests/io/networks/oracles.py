"""Independent answers for the tests: MATPOWER's DC formula on a file's raw numbers, and pandapower's power flows."""

import re

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from tcr.physics.ac import AcFlow
from tcr.physics.dc import DcFlow


def own_injections(network, *, with_shunts):
    """One hour of MW and Mvar: the file's dispatch less its loads."""
    load_mw, load_mvar = network.own_loads(with_shunts=with_shunts)
    made = [np.bincount(network.unit_index, network.units[name], len(network.buses)) for name in ("p_mw", "q_mvar")]
    return (made[0] - load_mw + network.link_injection_mw)[None], (made[1] - load_mvar)[None]


def own_dc_flows(network):
    return pd.Series(DcFlow(network).flows(own_injections(network, with_shunts=True)[0])[0], network.lines.index)


def own_ac_state(network):
    return AcFlow(network).solve(*own_injections(network, with_shunts=False))


def matpower_dc_flows(path):
    """From-end MW by branch row, for a plain case with one island. A branch with no reactance is an exact tie."""
    text = re.sub(r"%.*", "", path.read_text())
    bus, gen, branch = (
        np.loadtxt(re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1].replace(";", "").splitlines(), ndmin=2)
        for name in ("bus", "gen", "branch")
    )
    base, position = float(re.search(r"baseMVA = ([\d.]+)", text)[1]), pd.Index(bus[:, 0]).get_indexer
    injection = np.bincount(position(gen[:, 0]), gen[:, 1] * (gen[:, 7] > 0), len(bus)) - bus[:, 2] - bus[:, 4]
    pick = sp.eye_array(len(bus), format="csr")
    live, free = branch[:, 10] == 1, bus[:, 1] < 3
    incidence = (pick[position(branch[live, 0])] - pick[position(branch[live, 1])])[:, free]
    reactance = branch[live, 3] * np.where(branch[live, 8] == 0, 1, branch[live, 8])
    # Unknowns are flows and angles together: x f = θ_from - θ_to - shift, and flows meet each bus's injection.
    system = sp.block_array([[sp.diags_array(-reactance), incidence], [incidence.T, None]], format="csc")
    flows = np.zeros(len(branch))
    flows[live] = spsolve(system, np.r_[np.radians(branch[live, 9]) * base, injection[free]])[: live.sum()]
    return flows


def pandapower_flows(net):
    """The from-end MW of a solved network's branches, in the order in which they are converted."""
    windings = [net.res_trafo3w.p_hv_mw, -net.res_trafo3w.p_mv_mw, -net.res_trafo3w.p_lv_mw]
    parts = [net.res_line.p_from_mw, net.res_trafo.p_hv_mw, *windings, net.res_impedance.p_from_mw]
    return np.nan_to_num(np.concatenate([part.to_numpy(float) for part in parts]))
