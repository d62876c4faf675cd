"""Choosing the few entries that explain the residuals, by stepwise least squares on score and information."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery.estimator.information import InformationRows
from tcr.discovery.estimator.prior import SMALL_SIZES

# Faults are few. Each one fitted costs a row of the information matrix; whatever is left counts as misfit.
MOST_ACTIVE = 200
# An entry stays for less than it took to enter, or one on the threshold would come and go with each linearisation.
STAYING_SHARE = 0.6
# A swap must gain this share of what the entry explains, which is about the error of a linearisation.
SWAP_SHARE = 0.002
# What is left of an entry's information below this share of it is rounding.
COLLINEAR = 1e-7
# The probed diagonal is too rough for an entry that has lost over this share of it to the active ones.
RIVAL_SHARE = 0.4
# To choose by, it need only leave some information for certain: three of its standard errors.
CLOSE_RIVAL_SHARE = 0.7
# So many of the best candidates get an exact diagonal before one is chosen.
SHORT_LIST = 8
# So many parameters around an entry are tried together in its place.
NEIGHBOURS = 10


@dataclass(frozen=True, eq=False)
class Selection:
    """A least-squares fit of the `active` entries of β, and for every other entry its score and information given them.

    With the score g at β = 0, the information J, the prior precision Λ and the active set A:

        covariance = (J_AA + Λ_A)⁻¹      values = covariance g_A      coupling = covariance J_A·
        score = g - J_·A values          information = diag(J - J_·A coupling)

    score / √information is the normalised Lagrange multiplier of Zhu and Abur (2006).
    """

    active: Annotated[Ints, "n_active"]
    values: Annotated[Floats, "n_active"]
    covariance: Annotated[Floats, "n_active n_active"]
    coupling: Annotated[Floats, "n_active n_entry"]
    score: Annotated[Floats, "n_entry"]
    information: Annotated[Floats, "n_entry"]
    prior: Annotated[Floats, "n_entry"]

    @classmethod
    def of(
        cls, information: InformationRows, score: Floats, active: Ints, prior: Floats, rival_share: float = RIVAL_SHARE
    ) -> Selection:
        rows = information.rows(active)
        covariance = np.linalg.inv(_precision(rows[:, active], prior[active]))
        values = covariance @ score[active]
        coupling = covariance @ rows
        score_left = score - values @ rows
        explained = np.einsum("ap,ap->p", coupling, rows)

        probed = information.diagonal
        promise = score_left**2 / (probed + prior)
        best = np.argpartition(-promise, min(SHORT_LIST, len(promise) - 1))[:SHORT_LIST]
        rivals = np.flatnonzero((explained > rival_share * probed) & (probed > prior))
        information.make_exact(np.union1d(best, rivals))

        # Probing may understate a diagonal that is not worth making exact.
        diagonal = information.diagonal
        is_seen = diagonal - explained > COLLINEAR * diagonal
        is_seen[active] = False
        return cls(active, values, covariance, coupling, score_left * is_seen, (diagonal - explained) * is_seen, prior)

    @property
    def fall_if_added(self) -> Annotated[Floats, "n_entry"]:
        """Of chi-square."""
        return self.score**2 / (self.information + self.prior)

    @property
    def rise_if_dropped(self) -> Annotated[Floats, "n_active"]:
        return self.values**2 / self.covariance.diagonal()

    def fall_if_swapped(self) -> Annotated[Floats, "n_active n_entry"]:
        """With an entry in an active one's place."""
        share = self.coupling / self.covariance.diagonal()[:, None]
        score = self.score + share * self.values[:, None]
        information = self.information + share * self.coupling
        fall = score**2 / (information + self.prior) - self.rise_if_dropped[:, None]
        fall[:, self.active] = -np.inf
        return fall


def _precision(information: Floats, prior: Floats) -> Floats:
    """J + Λ among some entries, made symmetric and kept clear of rounding."""
    among = (information + information.T) / 2
    return among + np.diag(prior + COLLINEAR**2 * abs(among.diagonal()))


class Rules(NamedTuple):
    """Each entry's `price` in chi-square, and the `least_fall` for which it is added. One that `is_kept` stays."""

    price: Annotated[Floats, "n_entry"]
    least_fall: Annotated[Floats, "n_entry"]
    is_kept: Annotated[Bools, "n_entry"]
    is_common: Annotated[Bools, "n_entry"]


def select(information: InformationRows, score: Floats, active: Ints, prior: Floats, rules: Rules) -> Selection:
    """The entries that are worth their price. They are tried one at a time, and then in groups."""
    fit = _stepwise(information, score, active, prior, rules)
    for suspect in _suspects(fit, rules):
        if (better := _with_neighbours(information, score, fit, rules, suspect)) is not None:
            fit = _stepwise(information, score, better, prior, rules)
    return fit


def _suspects(fit: Selection, rules: Rules) -> list[int]:
    """The seldom wrong entries that seem to be off by more than a small error, clearest first."""
    fall, value = fit.fall_if_added, fit.score / (fit.information + fit.prior)
    fall[fit.active], value[fit.active] = fit.rise_if_dropped, fit.values
    suspects = np.flatnonzero((fall > rules.price) & (abs(value) > SMALL_SIZES[-1]) & ~rules.is_common)
    return list(suspects[np.argsort(-fall[suspects], kind="stable")[:SHORT_LIST]].tolist())


def _with_neighbours(
    information: InformationRows, score: Floats, fit: Selection, rules: Rules, suspect: int
) -> Ints | None:
    """A better active set from the parameters that bear most on the `suspect`, if there is one.

    Faults on parallel paths can hide each other: each alone would upset a flow that together they leave right. What is
    left of them passes for a few bad meters or a shift. So all are put in, and then the needless ones are taken out.
    """
    bearing = abs(information.rows(np.array([suspect]))[0]) * (rules.is_common & np.isfinite(rules.price))
    bearing[fit.active] = 0
    neighbours = np.argsort(-bearing, kind="stable")[:NEIGHBOURS]
    pool = np.r_[fit.active, neighbours[bearing[neighbours] > 0]]
    if len(pool) > MOST_ACTIVE:
        return None
    precision = _precision(information.rows(pool)[:, pool], fit.prior[pool])

    kept = np.arange(len(pool))
    while True:
        covariance = np.linalg.inv(precision[np.ix_(kept, kept)])
        values = covariance @ score[pool[kept]]
        worth = np.where(rules.is_kept[pool[kept]], np.inf, values**2 / covariance.diagonal() - rules.price[pool[kept]])
        if worth.min(initial=0) >= 0:
            break
        kept = np.delete(kept, worth.argmin())

    active = pool[kept]
    fall = values @ score[active] - fit.values @ score[fit.active]
    dearer = rules.price[active].sum() - rules.price[fit.active].sum()
    return active if fall - dearer > max(rules.least_fall.min(), rules.price.min()) else None


def _stepwise(information: InformationRows, score: Floats, active: Ints, prior: Floats, rules: Rules) -> Selection:
    """Drop, add and swap entries until no step is worth an entry's price (Efroymson, 1960).

    A neighbour that stood in for the true cause is swapped out or dropped once that is in.
    """
    price, least_fall, is_kept, _ = rules
    fit = Selection.of(information, score, active, prior, CLOSE_RIVAL_SHARE)
    for _ in range(3 * MOST_ACTIVE):
        rise = np.where(is_kept[active], np.inf, fit.rise_if_dropped)
        worth_keeping = rise - STAYING_SHARE * price[active]
        worth_adding = fit.fall_if_added - np.maximum(price, least_fall)
        if worth_keeping.min(initial=0) < 0:
            active = np.delete(active, worth_keeping.argmin())
        elif worth_adding.max() > 0 and len(active) < MOST_ACTIVE:
            active = np.r_[active, worth_adding.argmax()]
        else:
            doubt = SWAP_SHARE * rise + price.min() / 2
            worth_swapping = fit.fall_if_swapped() - price + (price[active] - doubt)[:, None]
            if worth_swapping.max(initial=0) <= 0:
                break
            leaving, entering = np.unravel_index(worth_swapping.argmax(), worth_swapping.shape)
            active = np.r_[np.delete(active, leaving), entering]
        fit = Selection.of(information, score, active, prior, CLOSE_RIVAL_SHARE)
    return fit
