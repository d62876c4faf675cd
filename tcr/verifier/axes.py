"""The short axes that the verifier's arrays share."""

import numpy as np

from tcr.arrays import Ints

# n_stage: the intact grid, at once after an outage, and after that outage's curative moves.
INTACT, AFTER_OUTAGE, AFTER_MOVES = 0, 1, 2
# The position that stands for no contingency.
NO_CONTINGENCY = -1

# n_side: an upper limit, then a lower one. The certificates call them +1 and -1.
SIDES = np.array([1, -1])

# n_dual: the shadow prices of the cost, then the conflict weights, which are those of the least overload.
PRICE, WEIGHT = 0, 1
N_DUAL = 2


def side_position(side: Ints) -> Ints:
    return (side < 0).astype(int)
