"""What one set of switches would cost in one hour, and what that proves of the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.span import SpanLimits
from tcr.model.switches import Switches
from tcr.repair.problem import TOLERANCE, ByLimit, Moves
from tcr.repair.solver import ROWS_A_ROUND
from tcr.switching.factors import Members, SwitchFactors
from tcr.switching.program import HourProgram
from tcr.switching.security import Security
from tcr.switching.supply import Supply

# For one opening, the inverse of its coupling is one over the share of its flow that has another way to go.
LARGE_INVERSE = 1e3


@dataclass(frozen=True, eq=False)
class ShadowPrices:
    """Those of one optimum. `positions` are the priced rows' places in their topology's pool."""

    positions: Annotated[Ints, "n_row"]
    prices: Annotated[Floats, "n_row"]
    balance_prices: Annotated[Floats, "n_island"]


class Screen:
    """Scores sets on the DC model of each hour's first topology. A *score* is a cost, plus a penalty if limits break.

    Args:
        limits: the span as scheduled.
        switches: of its hours.
        most: how many may be switched at once.
        moves: the repair without switching. A store keeps to it, since one hour cannot plan its energy.

    Attributes:
        bound: what the rows are held to. It starts as the limits, and the caller may tighten it.
        floor: no set scores less, since this is the cost with no limits at all.
        topology_of: the number of each hour's topology. Hours with the same one share their shadow prices.
        failure_price: what an hour that breaks a limit pays on top of its overload: more than any switching costs.
    """

    def __init__(self, limits: SpanLimits, switches: Switches, most: int, moves: Moves) -> None:
        self.limits, self.switches, self.most = limits, switches, min(most, len(switches.line))
        layout, space = limits.grid.layout, limits.space
        is_store = np.zeros(moves.shape[1], bool)
        is_store[np.flatnonzero(limits.grid.network.units["max_mwh"].notna())] = True
        lower, upper = np.where(is_store, moves, space.lower), np.where(is_store, moves, space.upper)
        self.program = HourProgram(replace(space, lower=lower, upper=upper, couplings=()), limits.grid.case.step_h)
        self.bound: ByLimit = limits.limit.copy()
        self.failure_price = self.program.overload_price + 4 * np.sort(switches.price)[::-1][: self.most].sum()
        no_charges, no_prices = np.zeros(moves.shape), np.zeros(space.imbalance.shape[1])
        each_hour = [self.program.least_cost(hour, no_charges[hour], no_prices) for hour in limits.hours[:, None]]
        self.floor: Annotated[Floats, "n_hour"] = np.concatenate(each_hour)

        orders = np.array([part.order for part in limits.parts])
        self.topology_of: Annotated[Ints, "n_hour"] = (orders == 0).argmax(axis=0)
        self._securities = {
            number: Security(SwitchFactors(limits.parts[number], layout, switches.line))
            for number in np.unique(self.topology_of).tolist()
        }
        supplies = {id(part.topology): Supply(part.topology) for part in limits.parts}
        self._supplies = [supplies[id(part.topology)] for part in limits.parts]
        self._last_priced: dict[int, Ints] = {}

    @property
    def is_exact(self) -> bool:
        return all(security.factors.is_exact for security in self._securities.values())

    def members(self, switched: tuple[int, ...]) -> Annotated[Ints, "n_member"]:
        return np.array([*switched, *[len(self.switches.line)] * (max(self.most, 1) - len(switched))], int)

    def nearly_splits(self, hour: int, members: Ints) -> bool:
        """Whether the factors suggest that this set cuts something off, which is quicker to ask than `cuts_off`."""
        return not abs(self._security(hour).inverse(members)).max() < LARGE_INVERSE

    def cuts_off(self, hour: int, switched: tuple[int, ...]) -> Annotated[Bools, "n_hour"]:
        """The hours in which this set is now known to cut something off. If it does in `hour`, that is among them."""
        lines = self.switches.line[list(switched)]
        for part, supply in zip(self.limits.parts, self._supplies, strict=True):
            if part.holds[hour] and not supply.is_kept(lines):
                return part.holds
        return np.zeros(len(self.topology_of), bool)

    def solve(self, hour: int, members: Ints, enough: float) -> tuple[float, ShadowPrices | None]:
        """One set's score in one hour, with every contingency, or else a lower bound that is above `enough`.

        A row joins the program once it breaks.
        """
        security, program, bound = self._security(hour), self.program, self.bound[hour]
        factors, n_limit = security.factors, self.limits.n_limit
        program.start(hour)
        positions = np.zeros(0, int)
        keys = self._last_priced.get(hour, positions)
        while True:
            keys = keys[np.isfinite(bound[keys % n_limit])]
            added = security.positions(keys)
            rows = security.switched(members, added)
            program.add(
                rows[:, factors.controls], bound[keys % n_limit] - rows[:, factors.hours][:, hour], keys % n_limit
            )
            positions = np.append(positions, added)
            if (optimum := program.solve()) is None:
                return np.inf, None

            score = optimum.value + self.failure_price * (optimum.overload_mw > TOLERANCE)
            if score > enough:
                break
            keys, excess = security.broken(members, self._drivers(factors, hour, optimum.moves), bound)
            is_new = ~np.isin(keys, security.keys[positions])
            worst_first = np.argsort(-excess[is_new], kind="stable")
            keys = keys[is_new][worst_first[: ROWS_A_ROUND + len(positions) // 2]]
            if not len(keys):
                break

        is_priced = optimum.prices > 0
        priced = security.keys[positions[is_priced]]
        self._last_priced[hour] = pd.unique(np.r_[priced, self._last_priced.get(hour, priced)[:ROWS_A_ROUND]])
        return score, ShadowPrices(positions[is_priced], optimum.prices[is_priced], optimum.balance_prices)

    def lower_bounds(self, prices: ShadowPrices, hours: Ints, members: Members) -> Floats:
        """Lower bounds on the scores of many sets in one hour, or of one set in many hours of one topology.

        By weak duality, a score is at least the least of cost + prices @ (rows - bounds) over all moves.
        """
        security = self._security(hours[0])
        factors = security.factors
        situations, place = np.unique(security.situations[prices.positions], return_inverse=True)
        weights = (place == np.arange(len(situations))[:, None]) * prices.prices
        priced = factors.switched_sum(weights @ security.rows[prices.positions], situations, members)
        splits_grid = np.isnan(priced[:, 0])
        priced[splits_grid] = 0.0

        limits = security.keys[prices.positions] % self.limits.n_limit
        at_candidate = priced[:, factors.hours][:, hours].ravel() - self.bound[np.ix_(hours, limits)] @ prices.prices
        least = at_candidate + self.program.least_cost(hours, priced[:, factors.controls], prices.balance_prices)
        surely_fails = least > self.program.dearest[hours] + TOLERANCE * self.program.overload_price
        return np.where(splits_grid, np.inf, least + self.failure_price * surely_fails)

    def values(self, hour: int, members: Ints, keys: Ints, moves: Floats) -> Floats:
        """What the screen makes of these rows, under one set and at these moves."""
        security = self._security(hour)
        return security.switched(members, security.positions(keys)) @ self._drivers(security.factors, hour, moves)

    def start_with(self, hour: int, keys: Ints) -> None:
        """Put these rows into this hour's next program from the start."""
        self._last_priced[hour] = keys

    def _security(self, hour: int) -> Security:
        return self._securities[self.topology_of[hour]]

    @staticmethod
    def _drivers(factors: SwitchFactors, hour: int, moves: Floats) -> Annotated[Floats, "n_driver"]:
        drivers = np.zeros(len(factors.state))
        drivers[factors.controls] = moves
        drivers[factors.hours.start + hour] = 1.0
        return drivers
