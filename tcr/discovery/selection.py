"""Choosing the few parameters that explain the residuals, by stepwise least squares on a quadratic model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery.linear import Information

MOST_ACTIVE = 200
# A parameter whose relative standard error exceeds this is as good as unseen.
WIDEST_ERROR = 2.0
COLLINEAR = 1e-7
TWIN_CHI_SQUARE = 6.0
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Selection:
    """A least-squares fit of the `active` parameters, with the `score` and `precision` of each other one given them."""

    active: Ints
    values: Floats
    covariance: Floats
    coupling: Floats
    score: Floats
    precision: Floats

    @classmethod
    def of(cls, information: Information, score: Floats, active: Ints, prior: float = 0.0) -> Selection:
        columns = information.columns(active)
        gram = (columns[:, active] + columns[:, active].T) / 2
        covariance = np.linalg.inv(gram + np.diag(RIDGE * abs(gram.diagonal()) + prior + 1e-12))
        coupling, values = covariance @ columns, covariance @ score[active]
        explained, left = np.einsum("al,al->l", coupling, columns), score - values @ columns
        # A probed diagonal will do, except where little of it remains or where the test could matter.
        information.refine(
            np.flatnonzero((explained > 0.3 * information.diagonal) | (left**2 > 7 * information.diagonal))
        )
        precision = information.diagonal - explained
        seen = precision > np.maximum(COLLINEAR * information.diagonal, 1e-6)
        seen[active] = False
        return cls(active, values, covariance, coupling, np.where(seen, left, 0), np.where(seen, precision, 0))

    @property
    def gains(self) -> Floats:
        """The fall of chi-square that adding each parameter would bring."""
        return np.where(self.precision > WIDEST_ERROR**-2, self.score**2 / np.maximum(self.precision, 1e-12), 0)

    @property
    def losses(self) -> Floats:
        """The rise of chi-square that dropping each active parameter would bring."""
        return self.values**2 / self.covariance.diagonal()

    def swaps(self) -> tuple[Floats, Floats, Floats]:
        """Active by all lines: the value, precision and fall of chi-square of a line in an active one's place."""
        share = self.coupling / self.covariance.diagonal()[:, None]
        score, precision = self.score + share * self.values[:, None], self.precision + share * self.coupling
        seen = precision > WIDEST_ERROR**-2
        seen[:, self.active] = False
        value = np.divide(score, precision, out=np.zeros(score.shape), where=seen)
        return value, precision, np.where(seen, value * score - self.losses[:, None], -np.inf)

    def twins(self, dispersion: float) -> pd.DataFrame:
        """The lines that explain the history about as well as an active one, and the chance that they are the cause."""
        value, precision, fall = self.swaps()
        close = (fall > -TWIN_CHI_SQUARE * dispersion) & (self.losses > 3 * TWIN_CHI_SQUARE * dispersion)[:, None]
        odds = np.where(close, np.exp(np.minimum(fall, 0) / (2 * dispersion)), 0)
        of, line = np.nonzero(close)
        chance = odds[of, line] / (1 + odds.sum(axis=1)[of])
        error = np.sqrt(dispersion / precision[of, line])
        return pd.DataFrame(
            {"line": line, "of": self.active[of], "estimate": value[of, line], "error": error, "chance": chance}
        )


def select(information: Information, score: Floats, active: Ints, threshold: float) -> Selection:
    """Drop, add and swap parameters until no step is worth `threshold` in chi-square.

    A neighbour that stood in for the true cause is swapped out or dropped once that cause is in.
    """
    fit = Selection.of(information, score, active)
    for _ in range(3 * MOST_ACTIVE):
        gains = fit.gains
        if len(active) and fit.losses.min() < 0.9 * threshold:
            active = np.delete(active, fit.losses.argmin())
        elif gains.max() > threshold and len(active) < MOST_ACTIVE:
            active = np.r_[active, _best(gains, fit)]
        elif len(active) and (fall := fit.swaps()[2]).max() > 1 + 1e-6 * fit.losses.max():
            leaving, entering = np.unravel_index(fall.argmax(), fall.shape)
            active = np.r_[np.delete(active, leaving), entering]
        else:
            break
        fit = Selection.of(information, score, active)
    return fit


def _best(gains: Floats, fit: Selection) -> int:
    """The parameter that gains most. Among equals, the one that needs the smallest change."""
    equals = np.flatnonzero(gains >= gains.max() * (1 - 1e-6))
    return int(equals[fit.precision[equals].argmax()])
