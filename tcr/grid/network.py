"""The network model, whatever file it came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tcr.arrays import Bools, Floats, Ints

# Begins each note that holds only until a units table replaces the file's generators.
OWN_UNITS = "generators: "


@dataclass(frozen=True, eq=False)
class Network:
    """Buses, branches and units, each a table indexed by its text id.

    `buses`: `role` ("pq", "pv" or "reference"), `load_mw`, `load_mvar`, `shunt_mw` (drawn at 1 pu), `shunt_mvar`
    (injected at 1 pu), `v_set_pu`, `v_min_pu`, `v_max_pu`.

    `lines`, transformers included, in MATPOWER's pi model: `from_bus`, `to_bus`, `r_pu`, `x_pu`, `g_pu` and `b_pu`
    (total shunt admittance, half at each end), `tap` (1 for none), `shift_deg`, `rating_mw` (inf for unlimited),
    `emergency_ratio` (rate B over rate A), `in_service`.

    `units`, those in service only: `bus`, `p_mw` and `q_mvar` (the file's own dispatch), `p_min_mw`, `p_max_mw`,
    `q_min_mvar`, `q_max_mvar`, `cost_up`, `cost_down`, `cost_q`, `ramp_mw_per_h` (inf for unlimited).

    `bus_aliases` maps the id of a bus that was merged into another to the id that remains.
    """

    base_mva: float
    buses: pd.DataFrame
    lines: pd.DataFrame
    units: pd.DataFrame
    bus_aliases: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @cached_property
    def from_index(self) -> Ints:
        return self.buses.index.get_indexer(self.lines["from_bus"])

    @cached_property
    def to_index(self) -> Ints:
        return self.buses.index.get_indexer(self.lines["to_bus"])

    @cached_property
    def live(self) -> Bools:
        return self.lines["in_service"].to_numpy(bool)

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Lines by buses: +1 at the from end, -1 at the to end, and an empty row for a line out of service."""
        rows = np.flatnonzero(self.live)
        ends = np.r_[self.from_index[rows], self.to_index[rows]]
        signs = np.repeat([1.0, -1.0], len(rows))
        return sp.csr_array((signs, (np.r_[rows, rows], ends)), shape=(len(self.lines), len(self.buses)))

    @cached_property
    def unit_index(self) -> Ints:
        """The position of each unit's bus."""
        return self.buses.index.get_indexer(self.units["bus"])

    @cached_property
    def island(self) -> Ints:
        """For each bus, the number of the island it lies in."""
        links = abs(self.incidence)
        return connected_components(links.T @ links, directed=False)[1]

    @cached_property
    def references(self) -> Ints:
        """For each island, the bus that takes up its mismatch: its reference bus, else its first PV bus, else any."""
        role = self.buses["role"].to_numpy()
        order = np.lexsort((role != "pv", role != "reference", self.island))
        return order[np.unique(self.island[order], return_index=True)[1]]

    @cached_property
    def others(self) -> Ints:
        """Every bus that is not its island's reference."""
        return np.delete(np.arange(len(self.buses)), self.references)

    def own_loads(self, *, with_shunts: bool) -> tuple[Floats, Floats]:
        """MW and Mvar at each bus as the file has them. A DC flow has no shunts, so there their MW count as load."""
        shunt_mw = self.buses["shunt_mw"].to_numpy(float) if with_shunts else 0.0
        return self.buses["load_mw"].to_numpy(float) + shunt_mw, self.buses["load_mvar"].to_numpy(float)

    @cached_property
    def mvar_per_mw(self) -> Floats:
        """Each bus's load power factor, as Mvar drawn for each MW; zero where the file has no MW load."""
        load_mw, load_mvar = self.own_loads(with_shunts=False)
        return np.divide(load_mvar, load_mw, out=np.zeros(len(load_mw)), where=load_mw != 0)
