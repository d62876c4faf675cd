"""The entries that could be wrong in place of the fitted ones, and the likeliest set of faults among them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import logit

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator import prior
from tcr.discovery.estimator.explanations import Chain
from tcr.discovery.estimator.fit import LEAST_RATIO, Fit
from tcr.discovery.estimator.gains import Marginal
from tcr.discovery.estimator.information import ExactInformation
from tcr.discovery.estimator.selection import RIVAL_SHARE

# The posterior is raised to the power 1 / CAUTION², which widens a Gaussian by this factor and lifts unlikely sets of
# faults. One calibration serves every hour, so an unlucky one spoils a whole run.
CAUTION = 1.25
# The chain's cost grows with the square of the entries that it weighs.
MOST_RIVALS = 120
# A fit is moved to another set of faults only if that is at least e² times as probable.
BETTER_LOG_ODDS = 2.0
# A shared Jacobian has been seen to miss 3% of a line's effect. Traces within twice that need each scan's own.
CLOSE_CALL = 0.06
# That is done up to this many scans times readings times entries: a few seconds, or 300 buses over two weeks.
MOST_EXACT = 50_000_000


@dataclass(frozen=True, eq=False)
class Rivals:
    """The active `entries` of a fit and then their rivals, a `chain` over them, and the `fitted` and the `best` set."""

    entries: Annotated[Ints, "n_rival"]
    chain: Chain
    fitted: Annotated[Bools, "n_rival"]
    best: Annotated[Bools, "n_rival"]

    @classmethod
    def of(cls, fit: Fit) -> Rivals:
        entries = _entries(fit)
        information, score = _quadratic(fit, entries)
        variance_factor = widening(fit) * CAUTION**2
        precision = prior.fault_precision(fit.departure[entries]) / CAUTION**2
        odds = logit(fault_shares(fit)[entries]) / CAUTION**2 + np.log(precision) / 2
        # The last term keeps lines in series, which are exactly alike, clear of rounding.
        ridge = precision + 1e-9 * information.diagonal() / variance_factor
        chain = Chain(information / variance_factor + np.diag(ridge), score / variance_factor, odds)

        best = fitted = np.arange(len(entries)) < len(fit.selection.active)
        if fit.chosen is None and len(entries):
            best = chain.climb(fitted)
            for entry in np.flatnonzero(best):
                best = max((best, chain.without(best, int(entry))), key=chain.log_posterior)
        return cls(entries, chain, fitted, best)

    def better_departure(self, fit: Fit) -> Floats | None:
        """The departures of the best set, if it is clearly likelier than the fitted one and no mere part of it."""
        if not (self.best & ~self.fitted).any():
            return None
        if self.chain.log_posterior(self.best) < self.chain.log_posterior(self.fitted) + BETTER_LOG_ODDS:
            return None
        departure = np.zeros(len(fit.unknowns))
        departure[self.entries[self.best]] = self.chain.mean(self.best)
        return np.maximum(departure, least_departure(fit))


def least_departure(fit: Fit) -> Annotated[Floats, "n_entry"]:
    return np.where(fit.unknowns.is_relative, (LEAST_RATIO - 1) / fit.unknowns.scale, -np.inf)


def widening(fit: Fit) -> float:
    """The factor on the fit's variances, where its dispersion rests on few hours."""
    return float(statistics.small_sample_factor(fit.scans.n_hour)) ** 2


def common_fault_share(fit: Fit) -> float:
    is_common = fit.unknowns.is_common
    return prior.fault_share(int(is_common[fit.selection.active].sum()), int(is_common.sum()))


def fault_shares(fit: Fit) -> Annotated[Floats, "n_entry"]:
    return np.where(fit.unknowns.is_common, common_fault_share(fit), fit.unknowns.fault_share)


def _entries(fit: Fit) -> Ints:
    """Rivals are those that lose the most of their information to the active entries."""
    scans, selection, diagonal = fit.scans, fit.selection, fit.marginal.diagonal
    likeness = 1 - selection.information / np.maximum(diagonal, 1e-300)
    likeness[diagonal <= selection.prior] = -1
    likeness[selection.active] = -1
    # A device that is free in every scan has no usual position to be wrong about.
    likeness[fit.unknowns.of_devices(scans.devices_free_at_the_end)] = -1
    # To voltages, an unmetered load looks like a fault in every line above it, though none of those looks like another.
    has_voltmeters = len(scans.equations.meters.of_kind("voltage_pu")) > 0
    may_hide = has_voltmeters and scans.guess_sigma[~scans.has_meter].any()
    least = np.where(may_hide & fit.unknowns.is_common, 0, RIVAL_SHARE)
    closest = np.flatnonzero(likeness >= least)
    return np.r_[selection.active, closest[np.argsort(-likeness[closest], kind="stable")[:MOST_RIVALS]]]


def _quadratic(fit: Fit, entries: Ints) -> tuple[Floats, Floats]:
    """J among `entries`, and their score at β = 0, with the small gains integrated out."""
    selection, scans, whole = fit.selection, fit.scans, fit.departure + fit.gains.error
    gains = fit.marginal.gains
    needed = np.unique(np.r_[entries, gains, np.flatnonzero(whole)])
    is_close = (
        selection.fall_if_swapped().max(axis=1, initial=-np.inf) > -(CLOSE_CALL**2) * selection.rise_if_dropped
    ).any()
    is_shared = scans.equations.has_losses or len(scans.past.wiring.closed) > 1
    if not (is_close and is_shared and scans.value.size * len(needed) <= MOST_EXACT):
        information = fit.marginal.rows(entries)[:, entries]
        return (information + information.T) / 2, fit.marginal.score[entries]

    exact = ExactInformation(scans, fit.past, fit.noise, fit.states, fit.terms.of_entries(needed))
    score = exact.score + exact.rows(np.arange(len(needed))) @ whole[needed]
    marginal = Marginal(exact, score, fit.dispersion, np.searchsorted(needed, gains), fit.marginal.size)
    own = np.searchsorted(needed, entries)
    return marginal.rows(own)[:, own], marginal.score[own]
