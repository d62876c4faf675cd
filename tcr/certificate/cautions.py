"""What a repair warns of. No text depends on how the hours were shared among workers, except for the ids it lists."""

from __future__ import annotations

import numpy as np

from tcr.certificate.crossing import has_crossing_bids
from tcr.certificate.solution import Solution
from tcr.limits.grid import CaseGrid
from tcr.model import participation
from tcr.model.controls.bids import lacks_bids
from tcr.model.controls.units import holds_stores
from tcr.model.network import Network
from tcr.model.unmodelled.devices import certificate_warnings
from tcr.names import listed_ids

NOTABLE_MVA_SHARE = 1.01
IDS_LISTED = 20


class Cautions:
    def __init__(self, grid: CaseGrid) -> None:
        self._grid = grid
        self._splitting = np.zeros(len(grid.contingencies), bool)
        self._cut_off = np.zeros(len(grid.network.buses), bool)
        self._mva_share = np.zeros(len(grid.network.lines))
        self._has_breaches = self._is_screened = self._has_crossing_bids = self._lacks_bids = False
        self._is_any_withheld = False

    def add(self, solution: Solution, *, has_breaches: bool, is_any_withheld: bool) -> None:
        limits = solution.limits
        self._has_breaches |= has_breaches
        self._is_any_withheld |= is_any_withheld
        self._lacks_bids |= lacks_bids(self._grid.case, limits.schedule.times)
        self._has_crossing_bids = self._has_crossing_bids or has_crossing_bids(solution)
        for part in limits.parts:
            self._note_cut_off(part.topology.network)
            outages = part.topology.model.outages
            if outages is not None:
                self._splitting[outages.splitting] = True
                self._is_screened |= part.ac is not None and not outages.fits_one_block
        if self._grid.case.limit == "mw":
            self._note_mva(solution)

    def _note_cut_off(self, network: Network) -> None:
        """A bus is cut off if it is no longer in the largest piece of its island."""
        unswitched = self._grid.network
        if len(network.references) <= len(unswitched.references):
            return
        piece_size = np.bincount(network.island)[network.island]
        largest = np.zeros(len(unswitched.references), int)
        np.maximum.at(largest, unswitched.island, piece_size)
        self._cut_off |= piece_size < largest[unswitched.island]

    def _note_mva(self, solution: Solution) -> None:
        limits = solution.limits
        for part, places, state in limits.rows.states(limits.hours, solution.moves):
            model = part.topology.model
            flow_mvar = model.flow_mvar(state)
            if flow_mvar is None:
                return
            flow_mva = np.hypot(state[:, : model.n_line], flow_mvar)
            rating_mw = np.maximum(limits.conditions.ratings.rating_mw[places], 1e-9)
            self._mva_share = np.maximum(self._mva_share, (flow_mva / rating_mw).max(axis=0))

    def warnings(self) -> tuple[str, ...]:
        grid = self._grid
        warnings = list(certificate_warnings(grid.case, is_any_withheld=self._is_any_withheld))
        if self._cut_off.any():
            buses = listed_ids(grid.network.buses.index[self._cut_off], IDS_LISTED)
            warnings.append(
                f"Switching cuts these buses off from the rest of the grid: {buses}. Each part must meet its own load, "
                "and an hour in which one cannot is infeasible."
            )
        if self._splitting.any():
            outages = listed_ids(grid.contingency_names[:-1][self._splitting], IDS_LISTED)
            warnings.append(f"These outages cut off part of the grid, and only the rest is secured: {outages}.")
        unbalancing = self._splitting.any() or any(each.units or each.links for each in grid.contingencies)
        if unbalancing and not participation.is_given(grid.network.units):
            warnings.append(
                "No unit has a participation, so the units make up for what an outage loses in proportion to p_max_mw."
            )
        if holds_stores(grid.case):
            warnings.append('Under objective = "quadratic" storage keeps its candidate. Use "l1" to let it move.')
        if self._lacks_bids:
            warnings.append(
                "Some intervals have no bids at all, so no unit that bids moves in them. Check their times."
            )
        if self._has_crossing_bids:
            warnings.append(
                "Bids cross: some units ask less for going up than others pay back for going down. The cheapest repair "
                "makes such trades where it can. Their gain is stated as crossing_gain, and booked to no limit."
            )
        if self._has_breaches:
            warnings.append("Some bus voltages leave their band. They are listed in `voltages`, and are not repaired.")
        if self._is_screened:
            warnings.append(
                "On a grid of this size only the outages that come close to a limit are solved in AC, so voltages are "
                "not checked after the others."
            )
        if (over := self._mva_share > NOTABLE_MVA_SHARE).any():
            warnings.append(
                f"Ratings limit MW only. With their Mvar these lines reach up to {self._mva_share.max():.0%} of their "
                f"rating: {listed_ids(grid.network.lines.index[over], IDS_LISTED)}. "
                'Use physics = "ac" with limit = "current" to leave room for the Mvar.'
            )
        return tuple(warnings)
