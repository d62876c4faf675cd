"""The part of a residual that follows the grid's state. Noise does not, so this is an error of the model or meter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import fdtrc

from tcr.arrays import Floats, cache_blocks
from tcr.discovery import statistics
from tcr.discovery.estimator.noise import RESOLUTION_PU
from tcr.threads import each

# The regressors are principal components of the most variable lines' flows, with a dozen scans for each at least.
MOST_FEATURES, FEATURE_LINES, SCANS_A_FEATURE = 10, 200, 12
# The chance that any meter of a sound model shows a pattern.
FALSE_ALARM = 0.002
# Once this share of the meters shows one for certain, the others are tested at this level.
WIDESPREAD = 0.05
# Outliers are cut off at this many robust standard deviations.
CLIP_Z = 4.0
# A pattern under this share of a meter's noise may be what the last step of the fit would still remove.
NEGLIGIBLE_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Pattern:
    """Residuals as `features @ coefficients`, where that is significant, plus `scatter` beyond the stated noise."""

    coefficients: Annotated[Floats, "n_feature n_column"]
    scatter: Annotated[Floats, "n_column"]

    @property
    def size(self) -> Annotated[Floats, "n_column"]:
        """The rms of the part that follows the state."""
        return np.sqrt((self.coefficients**2).sum(axis=0))


def state_features(flow: Annotated[Floats, "n_scan n_line"]) -> Annotated[Floats, "n_scan n_feature"]:
    """A constant and the leading principal components of the flows and their squares, each of mean square 1."""
    busiest = flow[:, np.argsort(-flow.std(axis=0), kind="stable")[:FEATURE_LINES]]
    largest = np.maximum(abs(busiest).max(axis=0), 1e-12)
    table = np.hstack([busiest, busiest**2 / largest])
    table -= table.mean(axis=0)

    squares, directions = np.linalg.eigh(table.T @ table)
    squares, directions = squares[::-1], directions[:, ::-1]
    rank = int((squares > 1e-10 * max(squares[0], 1e-12)).sum())
    kept = min(MOST_FEATURES, len(flow) // SCANS_A_FEATURE, rank)
    components = table @ directions[:, :kept] * np.sqrt(len(flow) / squares[:kept])
    return np.column_stack([np.ones(len(flow)), components])


def find_pattern(residual: Floats, features: Floats, sigma: Floats, stated: Floats | float = np.nan) -> Pattern:
    """Regress each column of `residual` on the features, and keep the fit where an F test finds more than noise.

    `sigma` is the noise that the fit gave each column, and `stated` the noise stated for it, or NaN.
    """
    n_feature, n_column = features.shape[1], residual.shape[1]
    coefficients, squares, inflation = np.zeros((n_feature, n_column)), np.zeros(n_column), np.ones(n_column)
    blocks = cache_blocks(n_column, len(residual))
    for block, fitted in zip(blocks, each(lambda some: _regression(residual[:, some], features), blocks), strict=True):
        coefficients[:, block], squares[block], inflation[block] = fitted

    count = statistics.count(residual)
    freedom = np.maximum(count - n_feature, 1)
    least_noise = np.maximum(NEGLIGIBLE_SHARE * sigma, RESOLUTION_PU)
    variance = np.maximum(squares / freedom, least_noise**2)
    explained = (coefficients**2).sum(axis=0) * count / n_feature
    p_value = fdtrc(n_feature, freedom, explained / (variance * inflation))
    is_real = p_value < FALSE_ALARM / max(n_column, 1)
    if is_real.sum() > WIDESPREAD * n_column:
        is_real = p_value < WIDESPREAD

    # A noise may be stated a tenth too low, and a variance has a standard error of √(2 / n), of which six are allowed.
    is_excess = variance > stated**2 * (1.1**2 + 6 * np.sqrt(2 / freedom))
    return Pattern(coefficients * is_real, np.sqrt(np.where(is_excess, variance - stated**2, 0)))


def _regression(residual: Floats, features: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's coefficients, and the sum of squares and the serial inflation of what they leave."""
    centre = np.nan_to_num(statistics.median(residual))
    bound = CLIP_Z * np.nan_to_num(statistics.spread(residual - centre))
    clipped = np.clip(residual, centre - bound, centre + bound)
    filled = np.where(np.isnan(clipped), statistics.mean(clipped), clipped)
    coefficients = features.T @ filled / len(features)
    left = clipped - features @ coefficients
    return coefficients, np.nansum(left**2, axis=0), statistics.serial_inflation(left)
