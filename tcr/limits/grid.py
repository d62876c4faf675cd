"""What a repair works out once for a model of the grid, and where it keeps the topologies that its hours have."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.limits.ac import AcFlows
from tcr.limits.couplings import couplings_of
from tcr.limits.kinds import kinds_of
from tcr.limits.layout import Layout
from tcr.limits.models import MODELS
from tcr.limits.topology import Topology, contingencies_of
from tcr.model import participation
from tcr.model.case import Case
from tcr.model.changes import LIMIT_COLUMNS
from tcr.model.controls import Controls
from tcr.model.network import Network
from tcr.model.timeline import Timeline, Variants

Kept = TypeVar("Kept")

# Linear models and AC flows that are kept ready: enough for a day with a network for each hour.
MOST_KEPT = 50
# The AC flow holds a current against these shares of its limit, so they are part of it.
_LIMITS_ALONE = frozenset(LIMIT_COLUMNS) - {"from_end_ratio", "to_end_ratio"}
# Of a unit, a linear model reads only its bus, and its participation where outages need that.
_UNITS_UNREAD = frozenset({"in_service", "participation", "p_min_mw", "p_max_mw"})


class CaseGrid:
    """A case on one model of its grid: the nominal `case.network`, or `Belief.network_of(case)`.

    Attributes:
        contingency_names: with None at the end, which is what `INTACT` reads.
        curative: the positions of the units that may move after an outage.
        curative_mw: how far each of those may.
    """

    def __init__(self, case: Case, network: Network, seen: pd.DataFrame | None = None) -> None:
        self.case, self.network = case, network
        self._timeline = Timeline(case.switching, seen)
        self.controls = Controls(case)
        self.couplings = couplings_of(case)
        self.contingencies = contingencies_of(case, network)
        names = [each.name for each in self.contingencies]
        self.contingency_names = np.array([*names, None], object)

        units = network.units
        curative_mw = np.nan_to_num(units["curative_mw"].to_numpy(float), posinf=np.inf)
        is_priced = units["priced"].to_numpy(bool) if "priced" in units else True
        self.curative = np.flatnonzero((curative_mw > 0) & is_priced & bool(names))
        self.curative_mw = curative_mw[self.curative]
        self.layout = Layout(kinds_of(case), pd.Index(names, dtype=object), len(self.curative))

        self.shares_losses = case.physics == "ac" and participation.is_given(units)
        changes = network.changes
        self._changing = [] if changes is None else sorted(set(zip(changes["table"], changes["column"], strict=True)))
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def variants(self, times: pd.DatetimeIndex) -> Variants:
        """The networks that these intervals pass through, as scheduled."""
        return self._timeline.variants(self.network, times, self.case.step_h)

    def topology(self, network: Network, blocked: Annotated[Bools, "n_unit"] | None = None) -> Topology:
        """The linear model of one of the variants.

        If it `uses_participation`, ask again with the units that are `blocked` from taking a share of an imbalance.
        """
        unread = _LIMITS_ALONE | MODELS[self.case.model].UNREAD
        key = "linear", network.references.tobytes(), self._differences(network, unread, _UNITS_UNREAD)
        usual = self._keep(key, lambda: Topology(self.case, network, self.controls, self.layout))
        if blocked is None or not usual.uses_participation:
            return usual
        weights = participation.weights(network.units) * ~blocked
        sharing = _sharing(network, weights)
        if "sharing" not in usual.memo:
            usual.memo["sharing"] = _sharing(usual.network, participation.weights(usual.network.units))
        if sharing == usual.memo["sharing"]:
            return usual
        return self._keep((key, sharing), lambda: usual.with_participation(network, weights))

    def ac_flows(self, network: Network, blocked: Annotated[Bools, "n_unit"], topology: Topology) -> AcFlows:
        """The AC flows of one of the variants."""
        key = "ac", blocked.tobytes(), self._differences(network, _LIMITS_ALONE, ())

        def build() -> AcFlows:
            return AcFlows(self.case, participation.with_blocked(network, blocked), topology.contingencies)

        return self._keep(key, build)

    def _differences(self, network: Network, unread: Collection[str], units_unread: Collection[str]) -> Hashable:
        """Equal for two variants that differ in no columns but those that are not read."""
        found: list[Hashable] = [network.live.tobytes()]
        for table, column in self._changing:
            if column not in unread and not (table == "units" and column in units_unread):
                values = getattr(network, table)[column].to_numpy()
                found.append(tuple(values) if values.dtype == object else values.astype(float).tobytes())
        return tuple(found)

    def _keep(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        if key not in self._kept:
            self._kept[key] = build()
            if len(self._kept) > MOST_KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]


def _sharing(network: Network, weights: Annotated[Floats, "n_unit"]) -> bytes:
    """Equal for two variants in which the same units, or else the same buses, make up for what an outage loses."""
    role = network.buses["role"].to_numpy()
    return weights.tobytes() + (role == "pv").tobytes() + (role == "reference").tobytes()
