"""The limits on the grid's state that shaped a repair, in the names and units that users read."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.certificate.ledger import Columns
from tcr.certificate.solution import Outcome, Solution
from tcr.limits.curative import UNIT_SCALE
from tcr.limits.grid import CaseGrid
from tcr.model.belief import Belief
from tcr.model.certificates import SYMMETRIC_KINDS
from tcr.repair.problem import TOLERANCE, ByLimit


class RowNames:
    """Turns the solver's keys and numbers into the names and units of a certificate."""

    def __init__(self, grid: CaseGrid, belief: Belief) -> None:
        self._grid = grid
        layout = grid.layout
        # A column for each limit of one side.
        self._kind, self._id, self._evidence = np.full((3, layout.n_one_side), "unverified", object)
        for kind, own in layout.kinds:
            evidence = kind.evidence(belief)
            evidence = pd.Series(dtype=object) if evidence is None else evidence.astype(object)
            for stage in layout.stages.values():
                self._kind[stage][own] = kind.name
                self._id[stage][own] = kind.ids.to_numpy(object)
                self._evidence[stage][own] = evidence.reindex(kind.ids, fill_value="unverified").to_numpy(object)
        self._kind[layout.unit_bounds] = "unit_p"
        self._id[layout.unit_bounds] = grid.controls.ids[grid.curative]
        self._is_symmetric = np.isin(self._kind, SYMMETRIC_KINDS)

    def of(self, solution: Solution, hour: Ints, keys: Ints) -> Columns:
        index, limit = self._grid.layout.index(keys), keys % self._grid.layout.n_one_side
        return {
            "time": hour,
            "kind": self._kind[limit],
            "id": self._id[limit],
            "contingency": self._grid.contingency_names[index.contingency],
            "topology": solution.order(hour, index.part) * (index.unit < 0),
            "after_moves": index.after_moves,
            "side": index.side,
        }

    def evidence(self, keys: Ints) -> np.ndarray:
        return self._evidence[keys % self._grid.layout.n_one_side]

    def in_units(self, solution: Solution, hour: Ints, keys: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The solver's values, which grow towards the limit, as signed MW or as pu.

        Also returns what one more MW or pu is in the solver's own units. A price times that is the price of a MW or pu.
        """
        index, limits = self._grid.layout.index(keys), solution.limits
        slope = np.where(index.unit >= 0, UNIT_SCALE, 1.0)
        for part in limits.parts:
            if part.topology.screen is not None:
                # A line that has lost a circuit is scaled up to its whole rating.
                own = index.part == part.number
                slope[own] *= part.topology.screen.rating_scale(index.rated_line[own], index.contingency[own])
        signed = index.side * values / slope

        on_unit = np.flatnonzero(index.unit >= 0)
        signed[on_unit] += limits.schedule.candidate[hour[on_unit], self._grid.curative[index.unit[on_unit]]]
        for kind, quantities in self._grid.layout.kinds:
            own = (index.quantity >= quantities.start) & (index.quantity < quantities.stop)
            signed[own], own_slope = kind.stated(signed[own])
            slope[own] *= own_slope
        return signed, slope

    def stated_limit(self, keys: Ints, signed_limit: Floats) -> Floats:
        """A limit on a size is stated as that size, and any other with its sign."""
        layout = self._grid.layout
        is_lower = keys % layout.n_limit >= layout.n_one_side
        is_symmetric = self._is_symmetric[keys % layout.n_one_side]
        return np.where(is_symmetric & is_lower, -signed_limit, signed_limit)


class _Listed(NamedTuple):
    """The rows to list. Prices and conflict weights are in the solver's units."""

    hour: Ints
    key: Ints
    matters: Bools
    price: Floats
    conflict_weight: Floats


def grid_rows(outcome: Outcome, names: RowNames, nominal_limit: ByLimit) -> tuple[Columns, Annotated[Bools, "n_row"]]:
    """The rows that were overloaded before or matter now, and which of them matter now.

    A row's `margin` is the headroom that the setpoints leave to its limit. Where the row binds, that is the margin
    which the repair asked for, less what it had to give up.
    """
    solution, limits = outcome.solution, outcome.solution.limits
    listed = _rows_to_list(outcome)
    hour, keys = listed.hour, listed.key
    rows = names.of(solution, hour, keys)
    side, on_unit = rows["side"], rows["kind"] == "unit_p"

    # These four are in the solver's units.
    raw_value = limits.values(hour, keys, solution.moves)
    raw_before = outcome.candidate.values(hour, keys, np.zeros(solution.preventive.shape))
    raw_limit = limits.limit[hour, keys % limits.n_limit]
    raw_nominal = np.where(on_unit, raw_limit, nominal_limit[hour, keys % limits.n_limit])
    value, slope = names.in_units(solution, hour, keys, raw_value)
    value_before, _ = names.in_units(solution, hour, keys, raw_before)
    signed_limit, _ = names.in_units(solution, hour, keys, raw_limit)
    signed_nominal, _ = names.in_units(solution, hour, keys, raw_nominal)

    headroom = side * (signed_limit - value)
    has_margin = (headroom * slope > TOLERANCE / 10) & ~on_unit
    is_overloaded = (raw_value > raw_limit + TOLERANCE) & ~on_unit
    margin = np.where(has_margin, headroom, 0.0)
    rows |= {
        "nominal_limit": names.stated_limit(keys, signed_nominal),
        "limit": names.stated_limit(keys, signed_limit),
        "margin": margin,
        "value_before": value_before,
        "value": value,
        "violation_before": np.maximum(side * (value_before - signed_limit) + margin, 0.0),
        "overload": np.where(is_overloaded, -headroom, 0.0),
        "shadow_price": np.maximum(listed.price, 0.0) * slope,
        "conflict_weight": np.maximum(listed.conflict_weight, 0.0) * slope,
        "evidence": names.evidence(keys),
    }
    return rows, listed.matters


def _rows_to_list(outcome: Outcome) -> _Listed:
    """A row matters if it has a price or stands at its bound. Any other is listed as the candidate overloaded it."""
    solution, candidate = outcome.solution, outcome.candidate
    limits, hours = solution.limits, solution.limits.hours
    no_moves = np.zeros(solution.preventive.shape)

    def code(key: Ints, hour: Ints) -> Ints:
        """One number for a key and an hour, so that a row found twice is listed once."""
        return key * len(hours) + hour

    priced_hour, priced_row = solution.priced()
    binding = limits.exceeding(hours, solution.moves, np.minimum(solution.bound, limits.limit) - TOLERANCE)
    mattering = [code(solution.keys[priced_row], priced_hour), code(binding.key, binding.hour)]
    if limits.grid.controls.step.any():
        # A whole tap can clear a limit with headroom to spare. That limit is still why the shifter was turned.
        cleared = candidate.exceeding(hours, no_moves, solution.bound + TOLERANCE)
        cleared = cleared[~np.isin(cleared.hour, priced_hour)]
        mattering.append(code(cleared.key, cleared.hour))
    overloaded = candidate.exceeding(hours, no_moves, limits.limit + TOLERANCE)
    found = np.concatenate([*mattering, code(overloaded.key, overloaded.hour)])
    codes, place = np.unique(found, return_inverse=True)
    keys, hour = np.divmod(codes, len(hours))

    matters = np.zeros(len(codes), bool)
    matters[place[: sum(map(len, mattering))]] = True
    priced = place[: len(priced_hour)]
    price, conflict_weight = np.zeros((2, len(codes)))
    price[priced] = solution.prices.limit[priced_hour, priced_row]
    conflict_weight[priced] = solution.conflicts.limit[priced_hour, priced_row] * outcome.infeasible[priced_hour]
    return _Listed(hour, keys, matters, price, conflict_weight)
