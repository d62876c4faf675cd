"""What a repair works out once for each topology, whichever hours have it."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.limits.layout import Layout
from tcr.limits.models import MODELS
from tcr.limits.monitored import Monitored
from tcr.limits.screening import OutageScreen
from tcr.model.case import Case
from tcr.model.contingency import Contingency, resolve
from tcr.model.controls import Controls
from tcr.model.controls.control import one_each
from tcr.model.network import Network


class Topology:
    """A network's linear model, with the monitored quantities and the balances on it.

    It serves every hour whose network has the same sensitivities, so `network` may differ from such an hour's own in
    limits, phase shifts and whatever else the model does not read. `memo` keeps what others work out for it.

    Attributes:
        islands: those that must balance themselves, since no substation supplies them.
        island_ids: their reference buses.
    """

    def __init__(self, case: Case, network: Network, controls: Controls, layout: Layout) -> None:
        self.network = network
        self.memo: dict[Any, Any] = {}
        self.contingencies = contingencies_of(case, network)
        effect = controls.effect(network)
        named = set(layout.only_after.tolist())
        self.model = model = MODELS[case.model](network, effect, self.contingencies, named)
        self.monitored = Monitored(layout, model)
        self.screen = None if model.outages is None else OutageScreen(model.outages, self.monitored, layout)

        self.islands = np.flatnonzero(~case.traits.supplied(network))
        self.island_ids = network.buses.index.to_numpy(object)[network.references[self.islands]]
        self.members: Annotated[Floats, "n_island n_bus"] = (network.island == self.islands[:, None]).astype(float)
        self.balance: Annotated[Floats, "n_island n_control"] = (effect.injection_mw @ self.members.T).T
        at_buses = one_each(network.unit_index, len(network.buses))
        self.at_buses: Annotated[Floats, "n_unit n_bus"] = at_buses.toarray() if model.is_small else at_buses

    @property
    def uses_participation(self) -> bool:
        """Whether some outage loses MW that the units must make up."""
        outages = self.model.outages
        return outages is not None and (outages.loses_injections or len(outages.splitting) > 0)

    def with_participation(self, network: Network, weights: Annotated[Floats, "n_unit"]) -> Topology:
        """The same topology, where the units of `network` make up for what an outage loses by these weights."""
        assert self.screen is not None
        other = copy(self)
        other.memo, other.model = {}, copy(self.model)
        other.model.outages = outages = self.screen.outages.with_participation(network, weights)
        other.screen = self.screen.with_participation(outages)
        return other

    @cached_property
    def cut_off(self) -> Annotated[sp.csr_array, "n_splitting n_bus"]:
        """1 for each bus that each of the splitting outages cuts off."""
        outages = self.model.outages
        assert outages is not None
        rows = [~outages.aftermath(number).secured for number in outages.splitting.tolist()]
        return sp.csr_array(np.reshape(rows, (-1, len(self.network.buses))), dtype=float)


def contingencies_of(case: Case, network: Network) -> tuple[Contingency, ...]:
    return resolve(network, case.contingencies) if case.traits.has_outages else ()
