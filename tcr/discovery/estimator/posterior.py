"""What a settled fit leaves possible for every parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator import prior
from tcr.discovery.estimator.explanations import Explanations
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.rivals import Rivals, common_fault_share, fault_shares, least_departure, widening
from tcr.discovery.estimator.selection import Selection

# With less information a standard error is over 100%, and the score may be no more than the Jacobian's error.
LEAST_INFORMATION = 1.0
# A variance that stands for no information at all.
UNSEEN_VARIANCE = 1e6
# A seldom wrong entry that is less likely than this to be a fault would be in no sample.
NEGLIGIBLE_CHANCE = 1e-5
# The `columns` of the entries that are errors of the meters.
OF_METERS = ("gain", "delay")


@dataclass(frozen=True, eq=False)
class Posterior:
    """The entries of β that may be wrong. `kind` is a position in `columns` and `scales`, and `line` the element.

    Each has an `estimate` and a `variance` given the `active` ones, which were fitted together. Those move by minus
    `coupling` for each unit of another. `explanations` covers them and their rivals, which may be meters' errors.

    `fault_share` and `small_chances` are the prior's share of faults, and its chances of each of `SMALL_SIZES`.
    An entry with a `rare_share` has that chance of a fault instead, and is otherwise right. Others have NaN there.
    """

    columns: tuple[str, ...]
    scales: Annotated[Floats, "n_kind"]
    kind: Annotated[Ints, "n_entry"]
    line: Annotated[Ints, "n_entry"]
    estimate: Annotated[Floats, "n_entry"]
    variance: Annotated[Floats, "n_entry"]
    active: Annotated[Ints, "n_active"]
    coupling: Annotated[Floats, "n_active n_entry"]
    explanations: Explanations
    fault_share: float
    small_chances: Annotated[Floats, "n_size"]
    rare_share: Annotated[Floats, "n_entry"] | None = None


def posterior_of(fit: Fit, rivals: Rivals) -> tuple[Posterior, Ints]:
    """The posterior, and which of the fit's entries it holds."""
    selection, unknowns, scans = fit.selection, fit.unknowns, fit.scans
    estimate, variance = _estimates(fit, selection)
    may_be_wrong = prior.fault_chance(estimate, variance, fault_shares(fit))[:, 0] > NEGLIGIBLE_CHANCE
    is_kept = (unknowns.is_common | may_be_wrong) & unknowns.is_parameter
    is_kept &= ~unknowns.of_devices(scans.devices_free_at_the_end) & ~_is_part_of_a_load(fit)
    is_kept[rivals.entries] = True
    kept = np.flatnonzero(is_kept)

    chain, share = rivals.chain, common_fault_share(fit)
    sets = chain.draw(rivals.best) if fit.chosen is None and len(rivals.entries) else rivals.fitted[None]
    small_estimate, small_variance = _estimates(fit, _of_large_faults(fit))
    is_counted = unknowns.is_common & is_kept
    posterior = Posterior(
        columns=(*(parameter.column for parameter in unknowns.parameters), *OF_METERS),
        scales=np.array([*(parameter.scale_in(scans.network) for parameter in unknowns.parameters), 1.0, 1.0]),
        kind=unknowns.kind[kept],
        line=unknowns.element[kept],
        estimate=estimate[kept],
        variance=variance[kept],
        active=np.searchsorted(kept, selection.active),
        coupling=selection.coupling[:, kept],
        explanations=Explanations(np.searchsorted(kept, rivals.entries), chain.precision, chain.score, sets),
        fault_share=share,
        small_chances=prior.small_size_chances(small_estimate[is_counted], small_variance[is_counted], share),
        rare_share=unknowns.fault_share[kept],
    )
    return posterior, kept


def _is_part_of_a_load(fit: Fit) -> Annotated[Bools, "n_entry"]:
    """The shunts beside a load with no Mvar meter. Whoever knows that load has it from the flows, shunt and all."""
    scans, unknowns = fit.scans, fit.unknowns
    is_unmetered = ~scans.has_meter & (scans.guess_sigma > 0)
    buses = np.flatnonzero(is_unmetered[scans.equations.voltages])
    bus_kinds = [kind for kind, parameter in enumerate(unknowns.parameters) if parameter.table == "buses"]
    return np.isin(unknowns.kind, bus_kinds) & np.isin(unknowns.element, buses)


def _estimates(fit: Fit, selection: Selection) -> tuple[Floats, Floats]:
    """Every entry's estimate and variance, given the active entries of `selection`."""
    is_seen = selection.information * fit.dispersion > LEAST_INFORMATION
    variance = 1 / np.where(is_seen, selection.information, 1 / UNSEEN_VARIANCE)
    estimate = selection.score * variance * is_seen
    estimate[selection.active], variance[selection.active] = selection.values, selection.covariance.diagonal()
    return np.maximum(estimate, least_departure(fit)), np.minimum(widening(fit) * variance, UNSEEN_VARIANCE)


def _of_large_faults(fit: Fit) -> Selection:
    """The fit without its small entries. Where every line is a little off, those soak up the evidence of that."""
    selection = fit.selection
    is_large = abs(selection.values) > prior.LARGEST_SMALL
    if is_large.all():
        return selection
    return Selection.of(fit.marginal, fit.marginal.score, selection.active[is_large], selection.prior)
