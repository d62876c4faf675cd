"""Generators' reactive limits: when a PV bus lets go of its voltage, and when it takes it up again. All in per unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.network import Network

# The states of a bus that can hold its voltage. Any other bus is `WITHIN` too.
AT_LEAST, WITHIN, AT_MOST = -1, 0, 1
# Buses could push each other on and off their limits for ever. After this many rounds a bus stays at its limit.
RETURNING_ROUNDS = 12
# A limit or a setpoint counts as passed beyond this, which is above the error of a solved flow.
PASSED_PU = 1e-8


@dataclass(frozen=True, eq=False)
class ReactiveLimits:
    """The least and the most Mvar that each bus can inject. They are infinite where no limit applies."""

    network: Network
    least_pu: Annotated[Floats, "... n_hour n_bus"]
    most_pu: Annotated[Floats, "... n_hour n_bus"]

    @classmethod
    def of(
        cls,
        network: Network,
        is_limited: Annotated[Bools, "n_bus"],
        load_mvar: Annotated[Floats, "n_hour n_bus"],
        is_running: Annotated[Bools, "n_unit"] | bool = True,
    ) -> ReactiveLimits:
        """A bus's units must cover its load within the sum of their ranges."""

        def injection_pu(bound: str) -> Floats:
            unit_mvar = np.where(is_running, network.units[bound].to_numpy(float), 0.0)
            bus_mvar = np.bincount(network.unit_index, unit_mvar, len(network.buses))
            return (bus_mvar - load_mvar) / network.base_mva

        least_pu = np.where(is_limited, injection_pu("q_min_mvar"), -np.inf)
        most_pu = np.where(is_limited, injection_pu("q_max_mvar"), np.inf)
        return cls(network, least_pu, most_pu)

    def injection_pu(self, at_limit: Ints, given_pu: Floats) -> Floats:
        """Each bus's reactive injection: its limit where it is at one, and else what is given."""
        return np.select([at_limit == AT_LEAST, at_limit == AT_MOST], [self.least_pu, self.most_pu], given_pu)

    def passed(self, injected_pu: Floats) -> tuple[Bools, Bools]:
        """Whether each bus injects more than it can, and whether less."""
        return injected_pu > self.most_pu + PASSED_PU, injected_pu < self.least_pu - PASSED_PU

    def switched(
        self, at_limit: Ints, can_hold: Bools, injected_pu: Floats, above_setpoint_pu: Floats, *, may_return: bool
    ) -> Annotated[Ints, "... n_hour n_bus"]:
        """Each bus's state after one solved flow, which had the states `at_limit`.

        A bus that needs more than a limit is fixed at that limit. It returns to its setpoint once its voltage shows
        that less would do. An island needs one bus that holds its voltage, so the last to do so is its reference.
        """
        is_held = can_hold & (at_limit == WITHIN)
        is_over, is_under = self.passed(injected_pu)
        switched = at_limit.copy()
        switched[is_held & is_over] = AT_MOST
        switched[is_held & is_under] = AT_LEAST
        if may_return:
            switched[at_limit * above_setpoint_pu > PASSED_PU] = WITHIN

        references, island = self.network.references, self.network.island
        still_holds = can_hold & (switched == WITHIN)
        is_released = switched[..., references] != WITHIN
        for number in np.unique(np.nonzero(is_released)[-1]):
            has_holder = still_holds[..., island == number].any(axis=-1)
            switched[..., references[number]] *= has_holder
        return switched

    def has_no_steady_state(self, at_limit: Ints, can_hold: Bools, above_setpoint_pu: Floats) -> Bools:
        """The hours in which one bus holds an island's voltage, only because others were not let back from a limit.

        The lines then give more Mvar than all units can take, or the other way round. Which unit is left holding, and
        so every voltage, depends on where the switching was stopped.
        """
        in_island = self.network.island[:, None] == np.arange(len(self.network.references))
        holders = (can_hold & (at_limit == WITHIN)).astype(int) @ in_island
        is_kept_back = (at_limit * above_setpoint_pu > PASSED_PU) @ in_island
        return np.asarray(((holders == 1) & is_kept_back).any(axis=-1))
