"""Choosing the few parameters that explain the residuals, by stepwise least squares on a quadratic model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.discovery.linear import Information

MOST_ACTIVE = 200
# A swap is judged on a linear model, so it must gain this share of what the line explains. Closer rivals wait.
SWAP_SHARE = 0.002
# A line stays for less than it took to enter, or one on the threshold would come and go with each linearisation.
STAYING_SHARE = 0.6
COLLINEAR = 1e-7
TWIN_CHI_SQUARE = 6.0
CERTAIN_CHI_SQUARE = 20.0
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Selection:
    """A least-squares fit of the `active` parameters, with the `score` and `precision` of each other one given them.

    `prior` is each parameter's prior precision, which keeps one that is barely seen from taking a wild value.
    """

    active: Ints
    values: Floats
    covariance: Floats
    coupling: Floats
    score: Floats
    precision: Floats
    prior: Floats

    @classmethod
    def of(cls, information: Information, score: Floats, active: Ints, prior: Floats) -> Selection:
        columns = information.columns(active)
        gram = (columns[:, active] + columns[:, active].T) / 2
        covariance = np.linalg.inv(gram + np.diag(RIDGE * abs(gram.diagonal()) + prior[active]))
        coupling, values = covariance @ columns, covariance @ score[active]
        explained, left = np.einsum("al,al->l", coupling, columns), score - values @ columns
        # A probed diagonal will do, except where little of it remains or where the test could matter.
        information.refine(
            np.flatnonzero((explained > 0.3 * information.diagonal) | (left**2 > 7 * information.diagonal))
        )
        precision = information.diagonal - explained
        seen = precision > np.maximum(COLLINEAR * information.diagonal, 1e-6)
        seen[active] = False
        return cls(active, values, covariance, coupling, np.where(seen, left, 0), np.where(seen, precision, 0), prior)

    @property
    def gains(self) -> Floats:
        """The fall of chi-square that adding each parameter would bring."""
        return self.score**2 / (self.precision + self.prior)

    @property
    def losses(self) -> Floats:
        """The rise of chi-square that dropping each active parameter would bring."""
        return self.values**2 / self.covariance.diagonal()

    def faults(self, dispersion: float) -> int:
        """How many active parameters are wrong beyond doubt."""
        return int((self.losses > CERTAIN_CHI_SQUARE * dispersion).sum())

    def swaps(self) -> Floats:
        """Active by all lines: the fall of chi-square of a line in an active one's place."""
        share = self.coupling / self.covariance.diagonal()[:, None]
        score, precision = self.score + share * self.values[:, None], self.precision + share * self.coupling
        # In an open line's place a twin would be open too, so it takes over that line's prior if it is the vaguer.
        prior = np.minimum(self.prior, np.where(self.prior[self.active] < 1e-6, 1e-6, np.inf)[:, None])
        fall = score**2 / (precision + prior) - self.losses[:, None]
        fall[:, self.active] = -np.inf
        return fall

    def twins(self, line: int, dispersion: float) -> Ints:
        """The lines that, each alone in this active one's place, explain the history about as well."""
        return np.flatnonzero(self.swaps()[self.active == line][0] > -TWIN_CHI_SQUARE * dispersion)


def select(information: Information, score: Floats, active: Ints, prior: Floats, threshold: float) -> Selection:
    """Drop, add and swap parameters until no step is worth `threshold` in chi-square.

    A neighbour that stood in for the true cause is swapped out or dropped once that cause is in.
    """
    fit = Selection.of(information, score, active, prior)
    for _ in range(3 * MOST_ACTIVE):
        gains = fit.gains
        if len(active) and fit.losses.min() < STAYING_SHARE * threshold:
            active = np.delete(active, fit.losses.argmin())
        elif gains.max() > threshold and len(active) < MOST_ACTIVE:
            active = np.r_[active, gains.argmax()]
        elif (
            len(active)
            and (fall := fit.swaps()).max() > threshold / 2 + SWAP_SHARE * fit.losses[fall.max(axis=1).argmax()]
        ):
            leaving, entering = np.unravel_index(fall.argmax(), fall.shape)
            active = np.r_[np.delete(active, leaving), entering]
        else:
            break
        fit = Selection.of(information, score, active, prior)
    return fit
