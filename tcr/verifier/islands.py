"""The power balance that each island must keep in each hour."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.verifier.grids.ac import losses_mw
from tcr.verifier.grouping import GrowingTable, groups, keys
from tcr.verifier.tolerances import ROUNDING_MW

if TYPE_CHECKING:
    from tcr.verifier.hourly import HourlyNetworks, Variant


@dataclass(frozen=True, eq=False)
class Islands:
    """A balance for each pair of hour and network, and each island of it that balances itself.

    The candidate generates `generation_mw` there, and must generate `shortfall_mw` more. Balances with the same
    buses, controls and links have one `equation`, whose `coefficients` are the MW that each control adds to the island.
    """

    pair: Annotated[Ints, "n_balance"]
    hour: Annotated[Ints, "n_balance"]
    reference: Annotated[Ints, "n_balance"]
    equation: Annotated[Ints, "n_balance"]
    generation_mw: Annotated[Floats, "n_balance"]
    shortfall_mw: Annotated[Floats, "n_balance"]
    coefficients: Annotated[Floats, "n_equation n_control"]
    bus_ids: pd.Index

    def __len__(self) -> int:
        return len(self.pair)

    def locate(self, pair: Ints, reference: Ints) -> Ints:
        """The balance of each pair and reference bus, or -1."""
        return keys(self.pair, self.reference).get_indexer(keys(pair, reference))

    def surplus_mw(self, moves: Annotated[Floats, "n_hour n_control"]) -> Annotated[Floats, "n_balance"]:
        """How far generation lies above its target."""
        added_mw = moves @ self.coefficients.T
        return added_mw[self.hour, self.equation] - self.shortfall_mw

    def name(self, balance: int) -> str:
        return f"island of bus {self.bus_ids[self.reference[balance]]}"


def find_islands(networks: HourlyNetworks) -> Islands:
    task = networks.task
    equations = _Equations()
    found = GrowingTable("pair", "reference", "equation", "generation_mw", "shortfall_mw", "losses_mw")
    for variant in networks.variants(slice(0, task.n_hour)):
        _add_balances(found, networks, variant, equations)

    order = np.lexsort((found["reference"], found["pair"]))
    pair, equation = found["pair"][order], found["equation"][order]
    hour = networks.hour[pair]
    shortfall_mw = _allowing_for_losses(found["shortfall_mw"][order], found["losses_mw"][order], hour, equation)
    shortfall_mw[abs(shortfall_mw) < ROUNDING_MW] = 0.0
    return Islands(
        pair=pair,
        hour=hour,
        reference=found["reference"][order],
        equation=equation,
        generation_mw=found["generation_mw"][order].astype(float),
        shortfall_mw=shortfall_mw,
        coefficients=np.reshape(equations.coefficients, (-1, task.controls.count)),
        bus_ids=networks.network.buses.index,
    )


class _Equations:
    """Numbers the distinct balance equations."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[bytes, bytes, float], int] = {}
        self.coefficients: list[Floats] = []

    def number(self, buses: Ints, coefficients: Annotated[Floats, "n_control"], link_mw: float) -> int:
        key = np.sort(buses).tobytes(), coefficients.tobytes(), link_mw
        if key not in self._numbers:
            self._numbers[key] = len(self.coefficients)
            self.coefficients.append(coefficients)
        return self._numbers[key]


def _add_balances(found: GrowingTable, networks: HourlyNetworks, variant: Variant, equations: _Equations) -> None:
    task, case, network, hours = networks.task, networks.task.case, variant.network, variant.hours
    balanced = np.flatnonzero(~task.grid_model.is_supplied(network))
    references = network.references[balanced]
    buses = np.arange(task.n_bus)
    all_members = sp.csr_array((np.ones(task.n_bus), (network.island, buses)))
    members: Annotated[sp.csr_array, "n_island n_bus"] = all_members[balanced]
    coefficients = (members @ variant.effect.injection_mw.T).toarray()
    buses_of_island = np.split(members.indices, members.indptr[1:-1])
    link_mw = members @ network.link_injection_mw
    equation = [equations.number(*island) for island in zip(buses_of_island, coefficients, link_mw, strict=False)]

    generation_mw = task.start[hours, : task.n_unit] @ coefficients[:, : task.n_unit].T
    demand_mw = task.schedule.load_mw[hours] @ members.T - link_mw
    shortfall_mw: Annotated[Floats, "n_hour n_island"] = demand_mw - generation_mw
    if case.settings.balance == "keep":
        unswitched_island = networks.network.island[references]
        _keep_totals(unswitched_island, np.diff(members.indptr), generation_mw, shortfall_mw)

    ac_losses_mw: Floats = np.zeros(shortfall_mw.shape)
    allows_for_losses = case.physics == "ac" and case.settings.balance == "load" and not case.early_balance
    if allows_for_losses and (shortfall_mw < -ROUNDING_MW).any():
        candidate = variant.operation(np.zeros(task.start.shape))
        ac_losses_mw = losses_mw(case, network, candidate)[:, balanced]

    found.add(
        pair=np.repeat(variant.pairs, len(balanced)),
        reference=np.tile(references, len(hours)),
        equation=np.tile(equation, len(hours)),
        generation_mw=generation_mw.ravel(),
        shortfall_mw=shortfall_mw.ravel(),
        losses_mw=ac_losses_mw.ravel(),
    )


def _allowing_for_losses(shortfall_mw: Floats, ac_losses_mw: Floats, hour: Ints, equation: Ints) -> Floats:
    """A surplus of up to twice the candidate's AC losses stays. A larger one must come down to those losses.

    An island that lasts through several networks of an hour counts with its largest losses.
    """
    largest_mw = pd.Series(ac_losses_mw, dtype=float).groupby([hour, equation]).transform("max").to_numpy()
    surplus_mw = np.maximum(-shortfall_mw, 0.0)
    kept_mw = np.where(surplus_mw <= 2 * largest_mw, surplus_mw, largest_mw)
    return shortfall_mw + kept_mw


def _keep_totals(
    unswitched_island: Annotated[Ints, "n_island"],
    n_bus: Annotated[Ints, "n_island"],
    generation_mw: Annotated[Floats, "n_hour n_island"],
    shortfall_mw: Annotated[Floats, "n_hour n_island"],
) -> None:
    """Under `balance = "keep"` an island that generates keeps its total, and a part switched off it meets its load.

    The largest part makes up for the others.
    """
    for _, parts in groups(unswitched_island):
        largest = parts[n_bus[parts].argmax()]
        others = parts[parts != largest]
        generates = generation_mw[:, parts].sum(axis=1) != 0
        others_shortfall_mw = shortfall_mw[:, others].sum(axis=1)
        shortfall_mw[generates, largest] = -others_shortfall_mw[generates]
