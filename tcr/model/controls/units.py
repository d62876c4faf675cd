"""Redispatch: the units' MW and, where the model has a use for them, their Mvar."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from tcr.model.case import Case
from tcr.model.controls.bids import has_stepped_prices, unit_segments
from tcr.model.controls.control import Control, Range, one_each
from tcr.model.network import Network
from tcr.model.schedule import Schedule


def holds_stores(case: Case) -> bool:
    """Squares are minimised on one column each way, which cannot tell a store's charging from its discharging."""
    return case.settings.objective == "quadratic" and case.has_storage


def unit_mw(case: Case) -> Control | None:
    units = case.network.units
    n_unit = len(units)

    def effect(network: Network) -> dict[str, sp.csr_array]:
        return {"injection_mw": _at_buses(network), "unit_mw": one_each(np.arange(n_unit), n_unit)}

    def outputs(schedule: Schedule) -> Range:
        start_mw, lowest_mw, highest_mw = scheduled = _scheduled(schedule, slice(0, n_unit))
        if not holds_stores(case):
            return scheduled
        is_store = units["max_mwh"].notna().to_numpy()
        held_mw = np.clip(start_mw, lowest_mw, highest_mw)
        return Range(start_mw, np.where(is_store, held_mw, lowest_mw), np.where(is_store, held_mw, highest_mw))

    return Control(
        kind="p_mw",
        bound_kind="unit_p",
        ids=units.index.to_numpy(object),
        cost_up=units["cost_up"].to_numpy(float),
        cost_down=units["cost_down"].to_numpy(float),
        range=outputs,
        effect=effect,
        segments=partial(unit_segments, case) if has_stepped_prices(case) else None,
    )


def unit_mvar(case: Case) -> Control | None:
    """Where generators hold a voltage, their Mvar follow by themselves and are no control."""
    if not case.traits.moves_mvar:
        return None
    units = case.network.units
    n_unit = len(units)
    cost = units["cost_q"].to_numpy(float)
    return Control(
        kind="q_mvar",
        bound_kind="unit_q",
        ids=units.index.to_numpy(object),
        cost_up=cost,
        cost_down=cost,
        range=lambda schedule: _scheduled(schedule, slice(n_unit, None)),
        effect=lambda network: {"injection_mvar": _at_buses(network)},
    )


def _scheduled(schedule: Schedule, columns: slice) -> Range:
    return Range(schedule.candidate[:, columns], schedule.lower[:, columns], schedule.upper[:, columns])


def _at_buses(network: Network) -> sp.csr_array:
    return one_each(network.unit_index, len(network.buses))
