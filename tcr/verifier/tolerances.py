"""How far a certificate may lie from the verifier's own figures, and why.

Limits are compared as levels: a flow in MW, and a voltage as `VOLTAGE_SCALE` times its square.
"""

from __future__ import annotations

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.model.case import Case
from tcr.physics.newton import TOLERANCE_PU

# The square of a feeder's voltage is linear in its loads. At this scale it moves by about one for each 0.001 pu.
VOLTAGE_SCALE = 500.0
# HiGHS's own tolerance, on a bound and on a reduced cost alike.
SOLVER = 1e-7
# HiGHS drops smaller slopes from its matrix, and a certificate lists no smaller price.
DROPPED = 1e-9
# A limit, balance or ramp holds if it is passed by no more than this level: a hundred times `SOLVER`.
TOLERANCE = 1e-5
# A problem that is feasible only just is solved with its rows eased by up to this level.
EASED = 10 * TOLERANCE
# A candidate this close to its load or its bounds was only rounded on its way into a file, and is left as it is.
ROUNDING_MW = 1e-4
# A voltage is listed as a breach from this far outside its band, since a generator may hold it right at the edge.
BREACH_PU = 1e-6
# Two factorisations of one grid give flows that differ by the condition number, up to 1e7, times 1e-16 of 1,000 MW.
LINEAR_NOISE = 1e-6
# Figures that are the same sums in another order agree to this share. Parts of a cost below it are stated as zero.
SAME_SUMS = 1e-9
# Samples are float32. A sum of n terms errs by about √n roundings of their sizes, and 64 covers 4,096 terms.
SAMPLE_SHARE = 64 * float(np.finfo(np.float32).eps)


def flow_noise(case: Case, *, has_voltages: bool) -> float:
    """How far two right calculations of one level may differ.

    Two AC flows each stop at a mismatch of `TOLERANCE_PU` a bus, and at worst all of it passes through one line.
    """
    if case.physics == "linear":
        return LINEAR_NOISE
    level_per_pu = max(case.network.base_mva, 2 * VOLTAGE_SCALE * has_voltages)
    return LINEAR_NOISE + 2 * TOLERANCE_PU * len(case.network.buses) * level_per_pu


def differs(stated: Floats, due: Floats | float, allowance: Floats | float = 0.0) -> Bools:
    """Where two figures are further apart than `allowance` and rounding. NaN agrees only with NaN."""
    stated = np.asarray(stated, float)
    with np.errstate(invalid="ignore"):
        rounding = SAME_SUMS * (1 + np.minimum(abs(stated), np.abs(due)))
        is_close = abs(stated - due) <= allowance + rounding
    are_both_nan = np.isnan(stated) & np.isnan(due)
    return np.asarray(~(is_close | (stated == due) | are_both_nan))
