"""What is believed of a departure β before any reading: it is small, unless the entry is one of a few faults."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit, softmax

from tcr.arrays import Floats
from tcr.discovery.estimator.unknowns import Unknowns

# The standard deviation of a fault. The paper's are 30 to 75%.
FAULT_SIZE = 0.45
# Bounds on the chance of a fault. Those too weak to be found cannot be counted, hence the lower one: about the share of
# wrong lines in the paper's feeder. It costs next to nothing on a line that is well measured.
FAULT_SHARES = (0.12, 0.2)
# The standard deviation of all other departures is one of these, most likely none.
SMALL_SIZES = np.array([0.0, 0.002, 0.005, 0.01, 0.02, 0.04])
SMALL_CHANCES = np.array([0.8, 0.04, 0.04, 0.04, 0.04, 0.04])
# A departure beyond three times the largest of those sizes is a fault.
LARGEST_SMALL = 3 * SMALL_SIZES[-1]
# A fault lies no further out than this many of its standard deviations, as far as its likelihood goes.
FURTHEST_FAULT = 3.0


def fault_precision(departure: Floats) -> Floats:
    """1 / variance. The tail is heavy, so that a slip of a decimal point is not pulled back."""
    return 1 / np.maximum(FAULT_SIZE, abs(departure)) ** 2


def prices(unknowns: Unknowns) -> Floats:
    """What each entry must gain in chi-square: the risk inflation criterion, 2 ln p (Foster and George, 1994).

    It is at least that of 20 parameters, or chance alone would often fit one on a small grid. A kind that is seldom
    wrong pays its longer odds too.
    """
    of_common = 2 * np.log(max(unknowns.is_common.sum(), 20))
    return of_common + 2 * np.log(np.fmax(FAULT_SHARES[0] / unknowns.fault_share, 1))


def fault_share(faults: int, parameters: int) -> float:
    return float(np.clip(faults / max(parameters, 1), *FAULT_SHARES))


def log_evidence(estimate: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The log density of each estimate if its departure is small, by `SMALL_SIZES`, and if it is a fault."""
    if_small = variance[:, None] + SMALL_SIZES**2
    if_fault = variance + FAULT_SIZE**2
    z_squared_if_small = estimate[:, None] ** 2 / if_small
    z_squared_if_fault = np.minimum(estimate**2 / if_fault, FURTHEST_FAULT**2)
    return -(z_squared_if_small + np.log(if_small)) / 2, -(z_squared_if_fault + np.log(if_fault)) / 2


def fault_chance(estimate: Floats, variance: Floats, share: Floats | float) -> Floats:
    """Entries by `SMALL_SIZES`: the chance that each is a fault, given its estimate and the prior chance `share`."""
    small, fault = log_evidence(estimate, variance)
    return np.asarray(expit((logit(share) + fault)[:, None] - small))


def small_size_chances(estimate: Floats, variance: Floats, share: float) -> Floats:
    """The posterior of `SMALL_SIZES`, given every parameter's estimate and the chance `share` of a fault."""
    small, fault = log_evidence(estimate, variance)
    either = np.logaddexp(np.log1p(-share) + small, np.log(share) + fault[:, None])
    return np.asarray(softmax(either.sum(axis=0) + np.log(SMALL_CHANCES)))
