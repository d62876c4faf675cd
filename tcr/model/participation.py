"""Who makes up for an imbalance: the losses, a lost unit, a part of the grid that is cut off, or a forecast's error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.model.case import Case
from tcr.model.network import STORAGE, Network

LOSSES_IN_DOUBT = (
    "The study does not say who takes the losses, and no reading can show it. So the margins allow both for the units "
    "to share them and for the reference bus to take what the candidates leave uncovered. To save that margin, set "
    'losses = "participation" or losses = "reference" under [settings], as the real grid behaves.'
)


def is_given(units: pd.DataFrame) -> bool:
    return bool((units["participation"].to_numpy(float) > 0).any())


def losses_in_doubt(case: Case) -> bool:
    """Whether the flow shares the losses among the units, while the study leaves open that the reference takes them."""
    is_shared = case.physics == "ac" and not case.traits.has_substation and is_given(case.network.units)
    return is_shared and case.settings.losses == "either"


def weights(units: pd.DataFrame) -> Annotated[Floats, "n_unit"]:
    """Each unit's weight, in any scale.

    It is its `participation` or, where no unit has any, the `p_max_mw` of each unit that is neither fixed nor a
    store, which may be empty. A unit that `with_blocked` has marked has none.
    """
    if is_given(units):
        weight = units["participation"].to_numpy(float)
    else:
        can_move = _has_range(units)
        can_move &= units["coupled_by"].to_numpy(object) != STORAGE
        weight = np.where(can_move, units["p_max_mw"].to_numpy(float), 0.0)
    takes_part = np.isfinite(weight) & (weight > 0)
    if "blocked" in units:
        takes_part &= ~units["blocked"].to_numpy(bool)
    return np.where(takes_part, weight, 0.0)


def _has_range(units: pd.DataFrame) -> Annotated[Bools, "n_unit"]:
    return units["p_max_mw"].to_numpy(float) > units["p_min_mw"].to_numpy(float)


def blocked(
    units: pd.DataFrame,
    lower: Annotated[Floats, "n_hour n_control"],
    upper: Annotated[Floats, "n_hour n_control"],
) -> Annotated[Bools, "n_hour n_unit"]:
    """The units that would take part, but that an hour's bounds keep off or hold at one output.

    A unit that is fixed in every hour and has a `participation` all the same takes part while it runs: it is not the
    operator's to redispatch, but its governor acts. The bounds are a schedule's, which begin with the units' MW.
    """
    p_min_mw, p_max_mw = lower[:, : len(units)], upper[:, : len(units)]
    is_fixed = p_max_mw <= p_min_mw
    is_off = is_fixed & (p_max_mw == 0)
    cannot_respond = is_off | (is_fixed & _has_range(units))
    return cannot_respond & (weights(units) > 0)


def with_blocked(network: Network, is_blocked: Annotated[Bools, "n_unit"]) -> Network:
    """The network in which these units take no share of an imbalance."""
    if not is_blocked.any():
        return network
    return replace(network, units=network.units.assign(blocked=is_blocked))


def alike_hours(
    is_blocked: Annotated[Bools, "n_hour n_unit"],
) -> Iterator[tuple[Annotated[Bools, "n_unit"], Annotated[Bools, "n_hour"]]]:
    """Each distinct set of blocked units, with the hours that have it."""
    left = np.ones(len(is_blocked), bool)
    while left.any():
        first = is_blocked[left.argmax()]
        alike = (is_blocked == first).all(axis=1)
        left &= ~alike
        yield first, alike
