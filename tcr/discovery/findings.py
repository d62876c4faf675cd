"""From a fit to a test of every parameter."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.estimate import Estimate
from tcr.discovery.estimator.fit import LEAST_RATIO
from tcr.discovery.estimator.posterior import Posterior
from tcr.discovery.estimator.prior import SMALL_SIZES
from tcr.discovery.estimator.unknowns import Unknowns
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.names import listed_ids

TWIN_NOTE = "cannot be told apart from"
# Below this p-value some parameter is wrong for certain, whichever it is.
CERTAIN_P_VALUE = 1e-4
# With less information a parameter's standard error is over ten times its value, and it gets no row.
UNSEEN_INFORMATION = 1e-2
PLACES = {"lines": "line", "buses": "bus"}


def names_of(network: Network, unknowns: Unknowns, entries: Ints) -> pd.DataFrame:
    """The `kind` and `id` of these entries. A meter's error has neither."""
    kind, name = np.full((2, len(entries)), "", object)
    for number, parameter in enumerate(unknowns.parameters):
        is_own = unknowns.kind[entries] == number
        kind[is_own] = parameter.name
        name[is_own] = parameter.rows(network).index[unknowns.element[entries[is_own]]]
    return pd.DataFrame({"kind": kind, "id": name})


def parameter_tests(estimated: Estimate, settings: Settings) -> tuple[pd.DataFrame, list[str]]:
    """The table of tests, and a warning for each certain fault that cannot be placed.

    A p-value is that of |β| ≤ `min_effect` given the other parameters, or the chance that rivals are wrong in this
    one's place if that is material: over half of `fdr`. A kind that is seldom wrong has a row only where it is
    suspected, so its p-value is multiplied by the number of its tests.
    """
    fit, posterior, entries, _ = estimated
    unknowns, active = fit.unknowns, posterior.active
    table = names_of(fit.scans.network, unknowns, entries).assign(note="")
    is_common, is_parameter = unknowns.is_common[entries], unknowns.is_parameter[entries]
    departure = posterior.estimate.copy()
    error = np.sqrt(posterior.variance + _from_small_errors(posterior, is_common))
    n_test = np.where(is_common, 1, np.bincount(unknowns.kind)[posterior.kind])
    p_value = np.minimum(n_test * statistics.beyond(departure, error, settings.min_effect), 1)

    is_shown = is_common & (fit.marginal.diagonal[entries] > UNSEEN_INFORMATION)
    is_shown[active] = True
    warnings = []
    for entry in active[(p_value[active] < settings.fdr) & is_parameter[active]]:
        doubt, rivals = posterior.explanations.rivals(entry)
        if doubt < settings.fdr / 2:
            continue
        group = np.sort(np.r_[entry, rivals])
        for member in group:
            table.loc[member, "note"] = f"{TWIN_NOTE} {_described(table, unknowns, member, group)}"
        # Given the entry that stands in, a rival has nothing left to explain. It is estimated in that one's place.
        for rival in np.setdiff1d(rivals, active):
            departure[rival], error[rival] = posterior.explanations.if_wrong(rival)
        if p_value[entry] < CERTAIN_P_VALUE:
            warnings.append(_unplaced(table, unknowns, entry, group))
        is_shown[group] = True
        # A shift belongs to the loops through its line. Any line that shares them all would do, so one is named.
        if not (table["kind"][group] == "shift").all():
            p_value[entry] = max(p_value[entry], doubt)

    table["p_value"] = p_value
    table["nominal"], table["estimate"], table["error"] = _in_own_units(estimated, departure, error)
    return table[is_shown & is_parameter], warnings


def _in_own_units(estimated: Estimate, departure: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
    """The nominal values, the estimates and their standard errors."""
    unknowns, entries, network = estimated.fit.unknowns, estimated.entries, estimated.fit.scans.network
    nominal = np.ones(len(entries))
    for number, parameter in enumerate(unknowns.parameters):
        is_own = unknowns.kind[entries] == number
        nominal[is_own] = parameter.rows(network)[parameter.column].to_numpy(float)[unknowns.element[entries[is_own]]]
    scale, is_relative = unknowns.scale[entries], unknowns.is_relative[entries]
    ratio = np.maximum(1 + scale * departure, LEAST_RATIO)
    estimate = np.where(is_relative, nominal * ratio, nominal + scale * departure)
    return nominal, estimate, error * scale * np.where(is_relative, abs(nominal), 1)


def _place(unknowns: Unknowns, kind: str) -> str:
    return next(PLACES[parameter.table] for parameter in unknowns.parameters if parameter.name == kind)


def _described(table: pd.DataFrame, unknowns: Unknowns, entry: int, group: Ints) -> str:
    """The others of a group, as seen from one of its entries."""
    parts = []
    for kind, rows in table.loc[group[group != entry]].groupby("kind", sort=False):
        if not kind:
            parts.append("a meter's gain")
            continue
        of_which = "" if kind == table["kind"][entry] else f"the {kind} of "
        parts.append(f"{of_which}{_place(unknowns, kind)} {listed_ids(rows['id'])}")
    return " or ".join(parts)


def _unplaced(table: pd.DataFrame, unknowns: Unknowns, entry: int, group: Ints) -> str:
    kind, name = table["kind"][entry], table["id"][entry]
    place = _place(unknowns, kind)
    if place == "line" and (table["kind"][group] == kind).all():
        what = f"A {kind} is wrong among lines {listed_ids(table['id'][group])}, which the history cannot tell apart."
    else:
        what = f"The {kind} of {place} {name} seems wrong, but {table['note'][entry]}."
    return f"{what} Repairs let {place} {name} stand in for it, with margins for the others."


def _from_small_errors(posterior: Posterior, is_common: np.ndarray) -> Annotated[Floats, "n_entry"]:
    """The variance that a fitted parameter takes on from the small errors of those left out, which in a loop add up."""
    is_left_out = is_common.copy()
    is_left_out[posterior.active] = False
    small_variance = posterior.small_chances @ SMALL_SIZES**2
    variance = np.zeros(len(is_common))
    variance[posterior.active] = small_variance * (posterior.coupling[:, is_left_out] ** 2).sum(axis=1)
    return variance
