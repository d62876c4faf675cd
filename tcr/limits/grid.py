"""What a repair works out once for a model of the grid, and once for each of its topologies."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Bools, Floats
from tcr.errors import InputError, Problem
from tcr.limits.ac import AcFlows
from tcr.limits.layout import Family, Layout
from tcr.limits.models import FeederModel, GridModel, MeshModel
from tcr.model import participation
from tcr.model.case import Case
from tcr.model.contingency import resolve
from tcr.model.controls import Controls
from tcr.model.network import Network
from tcr.model.timeline import Timeline
from tcr.names import listed_ids

# A day seldom passes through more, and the usual one comes back.
TOPOLOGIES_KEPT = 16


class CaseGrid:
    """The lines and buses of `network` with the case's units, links, controls and contingencies.

    `curative` holds the positions of the units that may move after an outage, and `curative_mw` how far.
    """

    def __init__(self, case: Case, network: Network, seen: pd.DataFrame | None = None) -> None:
        self.case = case
        self.network = replace(network, units=case.network.units, links=case.network.links)
        self.timeline = Timeline(case.switching, seen)
        self.controls = Controls(case)
        self.contingencies = () if case.feeder else resolve(case.network, case.contingencies)
        self.contingency_names = np.array([*(each.name for each in self.contingencies), None], object)

        units = self.network.units
        curative_mw = np.nan_to_num(units["curative_mw"].to_numpy(float), posinf=np.inf)
        priced = units["priced"].to_numpy(bool) if "priced" in units else True
        self.curative = np.flatnonzero((curative_mw > 0) & priced & bool(self.contingencies))
        self.curative_mw = curative_mw[self.curative]
        ramp_mw = units["ramp_mw_per_h"].to_numpy(float) * case.step_h
        self.ramped = np.flatnonzero(np.isfinite(ramp_mw))
        self.ramp_mw = ramp_mw[self.ramped]

        lines, buses = self.network.lines, self.network.buses
        self.layout = Layout(len(lines), len(buses) * case.feeder, len(self.contingencies), len(self.curative))
        ratings = ("rating_mw", "emergency_ratio", "emergency_mw", "short_term_ratio", "short_term_mw")
        self.limits = {name: lines[name].to_numpy(float) for name in ratings}
        self.limits |= {name: buses[name].to_numpy(float) for name in ("v_min_pu", "v_max_pu")}
        # With curative moves a line may carry its short-term rating until they are made.
        self.rates_after_outage = {Family.OUTAGE: "emergency"} if self.contingencies else {}
        if len(self.curative):
            self.rates_after_outage = {Family.OUTAGE: "short_term", Family.CURED: "emergency"}
        self._topology = lru_cache(TOPOLOGIES_KEPT)(self._build)

    def topology(self, in_service: Bools, blocked: Bools | None = None) -> Topology:
        """The grid with these lines in service, in which the `blocked` units take no share of an imbalance."""
        if blocked is None:
            blocked = np.zeros(len(self.network.units), bool)
        return self._topology(in_service.tobytes(), blocked.tobytes())

    def _build(self, in_service: bytes, blocked: bytes) -> Topology:
        network = participation.with_blocked(self.network, np.frombuffer(blocked, bool))
        return Topology(self, network.switched(np.frombuffer(in_service, bool)))


class Topology:
    """The grid with one set of lines in service. `memo` keeps what the error sources work out for it.

    Each island balances itself, except that a feeder's substation supplies whatever its units do not. `members` is
    the balanced islands by buses, and `balance` those islands by controls.
    """

    def __init__(self, grid: CaseGrid, network: Network) -> None:
        self.network, self._case = network, grid.case
        self.memo: dict[Any, Any] = {}
        self.model: GridModel
        if grid.case.feeder:
            _require_radial(network)
            self.model = FeederModel(network, grid.controls)
        else:
            self.model = MeshModel(network, grid.controls, grid.contingencies)

        references = network.references
        supplied = (network.buses["role"].to_numpy()[references] == "reference") & grid.case.feeder
        self.islands = np.flatnonzero(~supplied)
        self.island_ids = network.buses.index.to_numpy(object)[references[self.islands]]
        self.members: Floats = (network.island == self.islands[:, None]).astype(float)
        self.balance: Floats = (grid.controls.injection_mw @ self.members.T).T
        at_buses = grid.controls.injection_mw[: len(network.units)]
        self.at_buses = at_buses.toarray() if self.model.small else at_buses

    @property
    def uses_participation(self) -> bool:
        """Whether its flows depend on who makes up for the losses, or for what an outage loses."""
        outages = self.model.outages
        if outages is not None and (outages.uses_units or len(outages.splitting)):
            return True
        return self._case.physics == "ac" and participation.is_given(self.network.units)

    @cached_property
    def ac(self) -> AcFlows:
        return AcFlows(self._case, self.model)

    @cached_property
    def cut_off(self) -> sp.csr_array:
        """The splitting outages by buses: 1 where a bus is cut off."""
        outages = self.model.outages
        assert outages is not None
        rows = [~outages.aftermath(number).secured for number in outages.splitting.tolist()]
        return sp.csr_array(np.reshape(rows, (-1, len(self.network.buses))), dtype=float)


def _require_radial(network: Network) -> None:
    if network.live.sum() > len(network.buses) - len(network.references):
        opened = listed_ids(network.lines.index[~network.live]) or "none"
        what = f"it closes a loop in the feeder, at a time when these lines are open: {opened}"
        cure = 'Open another line of the loop for the same time, or use model = "dc".'
        raise InputError(Problem("switching", "", what, cure))
