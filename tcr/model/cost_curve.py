"""A unit's marginal cost as a function of its output, as the network file gives it.

It is the straight lines through some points of MW and cost a MWh, and flat beyond them. Two points at one output make
a jump. `Network.units` holds it as text, so that it goes wherever its unit does.
"""

from __future__ import annotations

import json
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from tcr.arrays import Floats


def as_text(output_mw: ArrayLike, marginal_cost: ArrayLike) -> str:
    points = np.column_stack([output_mw, marginal_cost]).astype(float)
    is_flat = (points[:, 1] == points[0, 1]).all()
    return json.dumps([[0.0, points[0, 1]]] if is_flat else points.tolist())


def points_of(text: str) -> tuple[Annotated[Floats, "n_point"], Annotated[Floats, "n_point"]]:
    """The outputs in rising order, and the marginal cost at each."""
    output_mw, marginal_cost = np.array(json.loads(text), float).T
    return output_mw, marginal_cost
