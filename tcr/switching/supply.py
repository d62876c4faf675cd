"""Whether a set of switches cuts anything off."""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np

from tcr.arrays import Ints
from tcr.limits.topology import Topology
from tcr.physics.aftermath import Aftermath
from tcr.physics.bridges import bridges


class Supply:
    """What stays connected in one scheduled topology, intact and after each contingency."""

    def __init__(self, topology: Topology) -> None:
        self._network, self._contingencies = topology.network, topology.contingencies
        self._outages = topology.model.outages
        self._known: dict[bytes, bool] = {}

    def is_kept(self, lines: Ints) -> bool:
        """Whether switching these lines keeps the islands, and lets no contingency cut off more than it did."""
        key = lines.tobytes()
        if key not in self._known:
            self._known[key] = not len(lines) or self._is_kept(lines)
        return self._known[key]

    def _is_kept(self, lines: Ints) -> bool:
        before, outages = self._network, self._outages
        in_service = before.live.copy()
        in_service[lines] ^= True
        after = before.switched(in_service)
        if not np.array_equal(after.island, before.island):
            return False
        if outages is None:
            return True

        line = self._single_line
        may_split = (line < 0) | bridges(after)[line]
        # A line that lay on no loop before parts the same buses, unless one switch has taken another's place.
        if in_service[lines].all() or not in_service[lines].any():
            may_split &= (line < 0) | ~self._was_bridge[line]
        for number in np.flatnonzero(may_split & self._takes_lines).tolist():
            is_cut_off = ~Aftermath(after, self._contingencies[number]).secured
            if (is_cut_off & outages.aftermath(number).secured).any():
                return False
        return True

    @cached_property
    def _single_line(self) -> Annotated[Ints, "n_contingency"]:
        """The line that each contingency takes, or -1 unless it takes just one."""
        ids = [each.lines[0] if len(each.lines) == 1 else None for each in self._contingencies]
        return self._network.lines.index.get_indexer(ids)

    @cached_property
    def _takes_lines(self) -> np.ndarray:
        return np.array([bool(each.lines) for each in self._contingencies])

    @cached_property
    def _was_bridge(self) -> np.ndarray:
        return bridges(self._network)
