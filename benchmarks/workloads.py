"""Simulated hours to repair."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tcr.certificate.batch import repair_hours
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import Certificates
from tcr.model.network import Network
from tcr.simulation import rts
from tcr.simulation.networks import benchmark_network
from tcr.simulation.operation import Operation, daily_loads, merit_order, priced

YEAR = 8760


@dataclass(frozen=True)
class Workload:
    name: str
    case: Case
    operation: Operation

    def take(self, hours: np.ndarray | slice) -> Workload:
        return replace(self, operation=self.operation.take(hours))

    def with_case(self, **changes: object) -> Workload:
        return replace(self, case=replace(self.case, **changes))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Candidates and loads, with categorical ids as the readers give them."""
        network = self.case.network
        candidates, loads = self.operation.candidates(network), self.operation.loads(network)
        return candidates.astype({"unit": "category"}), loads.astype({"bus": "category"})

    def repair(self) -> Certificates:
        return repair_hours(self.case, Belief.trusting(self.case.network), *self.tables())


def rts_year() -> Workload:
    """RTS-GMLC's day-ahead profiles in merit order."""
    return Workload("RTS-GMLC", Case(rts.rts_network()), rts.rts_operation("UTC").take(np.s_[:YEAR]))


def pglib(name: str, hours: int, seed: int = 0) -> Workload:
    """A merit order of shifting bids that ignores the grid, so that nearly every hour is congested."""
    random = np.random.default_rng(seed)
    network: Network = benchmark_network(f"pglib_opf_{name}")
    units = priced(network.units[network.units["p_max_mw"] > network.units["p_min_mw"]], random)
    network = replace(network, units=units)
    times, load_mw, load_mvar = daily_loads(network, hours, random, low=0.7, high=0.95)
    available_mw = np.broadcast_to(units["p_max_mw"].to_numpy(), (hours, len(units)))
    bids = units["cost_up"].to_numpy() * random.lognormal(0, 0.05, available_mw.shape)
    p_mw = merit_order(bids, units["p_min_mw"].to_numpy(), available_mw, load_mw.sum(axis=1))
    return Workload(name, Case(network), Operation(times, p_mw, np.zeros_like(p_mw), available_mw, load_mw, load_mvar))
