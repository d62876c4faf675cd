"""DC flows under any set of switches, as a low-rank update of one topology.

Switching a line is the same as a transfer of MW from one of its ends to the other (the compensation theorem). Each
switch has a *mismatch* that its transfer must bring to zero. For one that opens, that is its flow. For one that closes,
it is the flow that the angle across it would drive, less the flow that it has. So for a set S, after a contingency c,

    transfer[S] = -coupling[S, S]⁻¹ · mismatch[S]

where `coupling` is what each transfer adds to each mismatch, and both are taken after c by the usual LODF.

Everything here is linear in the *drivers*: each control's move, each switch's transfer, and a one for the hour.
A *situation* is a contingency's position, or `INTACT`, which reads the last entry.
"""

from __future__ import annotations

from typing import Annotated, TypeAlias

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.layout import Layout
from tcr.limits.models.mesh import MeshModel
from tcr.limits.parts import Part

# Sets as rows of their switches' numbers. A shorter set is filled up with n_switch, which stands for no switch.
Members: TypeAlias = Annotated[Ints, "n_set n_member"]

# A coupling this near to singular belongs to a set that splits the grid.
SINGULAR = 1e-13


class SwitchFactors:
    """The switches on `lines` in one part of a span. Arrays by switch, and by term of an outage, end in a dummy.

    Attributes:
        controls, transfers, hours: the slices of the drivers.
        open_quantities: the ratings of the open switches, for which the scheduled topology has no rows.
        state: what each driver adds to the state.
        terms: each situation's terms, as in `Outages`, filled up with the dummy.
        lost: the MW that each driver adds to what each term loses.
        has_effect: false where the contingency takes the switch, or cuts off one of its ends.
        is_exact: whether no switch could join what is otherwise apart. The factors leave such a switch out.
    """

    def __init__(self, part: Part, layout: Layout, lines: Annotated[Ints, "n_switch"]) -> None:
        model = part.topology.model
        assert isinstance(model, MeshModel)
        self.part, self.layout, self.lines, self.model = part, layout, lines, model
        network = model.network
        self._ends = network.from_index[lines], network.to_index[lines]
        self.is_open: Annotated[Bools, "n_switch"] = ~network.live[lines]
        self.open_quantities = np.flatnonzero(np.isin(layout.rated_line, lines[self.is_open]))
        n_switch, n_control = len(lines), model.n_control
        self.controls = slice(0, n_control)
        self.transfers = slice(n_control, n_control + n_switch + 1)
        self.hours = slice(self.transfers.stop, None)

        transfer_mw = np.zeros((n_switch + 1, model.n_bus))
        transfer_mw[np.arange(n_switch), self._ends[0]] += 1.0
        transfer_mw[np.arange(n_switch), self._ends[1]] -= 1.0
        by_transfer = model.injected(transfer_mw, transfer_mw, np.zeros((n_switch + 1, len(network.units))))
        self.state: Annotated[Floats, "n_driver n_state"] = np.vstack(
            [model.changes(np.eye(n_control)), by_transfer, part.rows.base]
        )
        self.terms, lost_entries = self._outage_terms()
        self._mismatch: Annotated[Floats, "n_switch n_driver"] = np.zeros((n_switch + 1, len(self.state)))
        self._lodf: Annotated[Floats, "n_switch n_term"] = np.zeros((n_switch + 1, len(lost_entries) + 1))
        self._enter_closing(transfer_mw)

        # A line's own transfer passes beside it.
        self.state[n_control + np.arange(n_switch), lines] -= 1.0
        self._mismatch[:-1] += np.where(self.is_open, -1.0, 1.0)[:, None] * self.state[:, lines].T
        if model.outages is not None:
            self._lodf[:-1, :-1] += model.outages.lodf_rows(lines)
        self.lost: Annotated[Floats, "n_term n_driver"] = np.vstack(
            [self.state[:, lost_entries].T, np.zeros(len(self.state))]
        )
        self.has_effect, self.is_exact = self._effects()

    def rows(self, keys: Ints) -> Annotated[Floats, "n_key n_driver"]:
        """What each driver adds to these rows of the repair, before the transfers follow from the others."""
        terms = self.part.rows.terms(keys)
        rows = np.einsum("drt,rt->rd", self.state[:, terms.entry], terms.weight)
        is_open = np.isin(terms.index.quantity, self.open_quantities)
        rows[is_open] = terms.index.side[is_open, None] * self.state[:, terms.index.rated_line[is_open]].T
        return rows

    def inverse(self, members: Members, situations: Ints) -> Annotated[Floats, "n_set n_situation n_member n_member"]:
        """The inverse of each set's coupling in each situation. It is NaN where the grid is plainly split."""
        n_member = members.shape[1]
        transfers = self.transfers.start + members
        coupling = self._mismatch[members[:, None, :, None], transfers[:, None, None, :]]
        for term in self.terms[situations].T:
            lodf = self._lodf[members[:, None, :], term[:, None]]
            lost = self.lost[term[:, None], transfers[:, None, :]]
            coupling = coupling + lodf[..., :, None] * lost[..., None, :]

        has_effect = self.has_effect[members[:, None, :], situations[:, None]]
        both_have = has_effect[..., :, None] & has_effect[..., None, :]
        coupling = np.where(both_have, coupling, np.eye(n_member))
        row_sizes = np.sqrt(np.square(coupling).sum(axis=-1)).prod(axis=-1)
        is_singular = abs(np.linalg.det(coupling)) <= SINGULAR * row_sizes
        coupling[is_singular] = np.eye(n_member)
        inverse = np.linalg.inv(coupling) * both_have
        inverse[is_singular] = np.nan
        return inverse

    def switched_rows(
        self, rows: Annotated[Floats, "n_row n_driver"], situations: Ints, members: Ints, inverse: Floats
    ) -> Annotated[Floats, "n_row n_driver"]:
        """These rows under one set, whose `inverse` is given for each row's situation."""
        weight = -np.einsum("ri,rij->rj", rows[:, self.transfers][:, members], inverse)
        switched = rows + weight @ self._mismatch[members]
        for term in self.terms[situations].T:
            on_lost = (weight * self._lodf[members][:, term].T).sum(axis=1)
            switched += on_lost[:, None] * self.lost[term]
        return switched

    def switched_sum(
        self, rows: Annotated[Floats, "n_row n_driver"], situations: Ints, members: Members
    ) -> Annotated[Floats, "n_set n_driver"]:
        """The sum of these rows under each of many sets."""
        inverse = self.inverse(members, situations)
        on_transfers = rows[:, self.transfers][:, members]
        weight: Annotated[Floats, "n_set n_row n_member"] = -np.einsum("rsi,srij->srj", on_transfers, inverse)
        on_mismatch = np.zeros((len(members), len(self._mismatch)))
        np.put_along_axis(on_mismatch, members, weight.sum(axis=1), axis=1)
        switched = rows.sum(axis=0) + on_mismatch @ self._mismatch
        for term in self.terms[situations].T:
            on_lost = (weight * self._lodf[members[:, None, :], term[:, None]]).sum(axis=2)
            switched += on_lost @ self.lost[term]
        return switched

    def transfers_mw(
        self, drivers: Annotated[Floats, "n_driver"], members: Ints, inverse: Floats
    ) -> Annotated[Floats, "n_situation n_member"]:
        """One set's transfers in every situation. `drivers` has none of its own."""
        lost_mw = self.lost @ drivers
        after = (self._lodf[members] * lost_mw)[:, self.terms].sum(axis=2)
        mismatch = self._mismatch[members] @ drivers + after.T
        return -np.einsum("sij,sj->si", inverse, mismatch)

    def _outage_terms(self) -> tuple[Annotated[Ints, "n_situation n_own_term"], Ints]:
        """Each situation's terms, and the entry of the state that each term loses."""
        outages = self.model.outages
        if outages is None:
            return np.zeros((1, 1), int), np.zeros(0, int)
        n_own = np.append(np.diff(outages.first_term), 0)
        place = np.arange(n_own.max(initial=1))
        return np.where(place < n_own[:, None], outages.first_term[:, None] + place, len(outages.lost)), outages.lost

    def _enter_closing(self, transfer_mw: Annotated[Floats, "n_switch n_bus"]) -> None:
        """Enter the flow that the angle across each open switch would drive: b (θ_from - θ_to - shift)."""
        model, closing = self.model, np.flatnonzero(self.is_open)
        if not len(closing):
            return
        dc, network, lines = model.dc, model.network, self.lines[closing]
        susceptance = 1 / (network.lines["x_pu"] * network.lines["tap"]).to_numpy(float)[lines]
        idle_angles = dc.angles(np.zeros(model.n_bus))
        angles = np.array([dc.angles(transfer_mw[switch]) - idle_angles for switch in closing])
        ptdf: Annotated[Floats, "n_closing n_bus"] = susceptance[:, None] * angles * network.base_mva

        shift_deg = np.zeros((len(self.state), model.n_line))
        shift_deg[self.controls] = model.effect.shift_deg.toarray()
        for hour, own in self.part.networks.items():
            shift_deg[self.hours.start + hour] = own.lines["shift_deg"].to_numpy(float)
        by_angles_mw = self.state[:, : model.n_line] - shift_deg * dc.series_mw_per_deg
        own_mw_per_deg = -susceptance * np.radians(1.0) * network.base_mva
        driven_mw = (by_angles_mw @ network.incidence) @ ptdf.T + shift_deg[:, lines] * own_mw_per_deg
        self._mismatch[closing] = driven_mw.T
        if model.outages is not None:
            self._lodf[closing, :-1] = model.outages.angle_factors(ptdf)

    def _effects(self) -> tuple[Annotated[Bools, "n_switch n_situation"], bool]:
        topology, network, outages = self.part.topology, self.model.network, self.model.outages
        from_bus, to_bus = self._ends
        is_apart = np.zeros((len(self.lines), len(self.terms)), bool)
        is_apart[network.island[from_bus] != network.island[to_bus]] = True
        is_taken = np.zeros(is_apart.shape, bool)
        if outages is not None:
            if len(outages.splitting):
                cut_off = topology.cut_off[:, from_bus] + topology.cut_off[:, to_bus]
                is_apart[:, outages.splitting] |= cut_off.toarray().T > 0
            is_one_circuit = network.lines["circuits"].to_numpy()[self.lines] == 1
            switch_of = {network.lines.index[self.lines[switch]]: switch for switch in np.flatnonzero(is_one_circuit)}
            for number, contingency in enumerate(topology.contingencies):
                for line in switch_of.keys() & contingency.lines:
                    is_taken[switch_of[line], number] = True
        has_effect = np.vstack([~is_apart & ~is_taken, np.zeros(len(self.terms), bool)])
        return has_effect, not (is_apart & ~is_taken)[self.is_open].any()
