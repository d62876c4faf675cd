"""How much of the grid the meters observe."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from tcr.arrays import Bools
from tcr.model.network import Network
from tcr.names import counted, listed

# Far below the least singular value of any grid's meter matrix, and far above rounding.
_REGULARISATION = 1e-7
_FREE_ANGLE = 1e-4


def describe(network: Network, flow_read: Bools, injection_read: Bools, voltage_read: Bools) -> str:
    """One sentence, from the masks of the lines and buses that have a meter."""
    live, active = network.live, _injects(network)
    observed = observed_lines(network, flow_read, injection_read | ~active)
    unobserved = network.lines.index[live & ~observed]
    return (
        f"the meters observe the flow on {int((live & observed).sum()):,} of {counted(int(live.sum()), 'line')} in "
        f"service{f', all but {listed(unobserved)}' if len(unobserved) else ''}. They read it on "
        f"{int((flow_read & live).sum()):,}, the injection at {int((injection_read & active).sum()):,} of "
        f"{counted(int(active.sum()), 'bus')} with a load or a unit, and {counted(int(voltage_read.sum()), 'voltage')}"
    )


def observed_lines(network: Network, flow_known: Bools, injection_known: Bools) -> Bools:
    """The lines whose DC flow the known flows and injections determine.

    Random angles are projected onto those that no meter sees. A line across which these differ is not observed.
    """
    incidence = network.incidence
    rng = np.random.default_rng(0)
    # Observability depends on the graph alone, and uneven weights rule out coincidences.
    flow_by_angle = sp.diags_array(rng.uniform(1, 2, len(network.lines))) @ incidence
    injection_by_angle = (incidence.T @ flow_by_angle).tocsr()
    meters = sp.vstack([flow_by_angle.tocsr()[flow_known], injection_by_angle[injection_known]])
    meter_count, bus_count = meters.shape

    system = sp.block_array(
        [[_REGULARISATION * sp.eye_array(bus_count), meters.T], [meters, -_REGULARISATION * sp.eye_array(meter_count)]]
    )
    angles = np.r_[_REGULARISATION * rng.standard_normal(bus_count), np.zeros(meter_count)]
    unseen = np.atleast_1d(spsolve(system.tocsc(), angles))[:bus_count]
    return abs(incidence @ unseen) < _FREE_ANGLE


def _injects(network: Network) -> Bools:
    buses, links = network.buses, network.links
    fed = buses.index.isin([*network.units["bus"], *links["from_bus"], *links["to_bus"]])
    return fed | ((buses["load_mw"] != 0) | (buses["role"] == "reference")).to_numpy()
