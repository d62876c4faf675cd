"""The distribution of the departure, as the chance of each narrow cell of the table.

A reading does not show its hour's departure: the meter adds noise, and a line at its ceiling may have fared well or
very well. It does give each cell a likelihood, and the distribution that makes all readings likeliest (Kiefer and
Wolfowitz's) takes out the noise and allows for the ceiling at once.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings.tabulation import KNOTS
from tcr.discovery.ratings.history import BLOCKS

# A cell is under 1% of the rating wide where limits usually lie.
CELLS_A_KNOT = 8
EDGE_PLACES = np.linspace(0, len(KNOTS) - 1, CELLS_A_KNOT * (len(KNOTS) - 1) + 1)
EDGES = np.interp(EDGE_PLACES, np.arange(len(KNOTS)), KNOTS)
CELLS = len(EDGES) - 1
# The search starts from equal chances. Stopping early leaves some of the noise in, which is smooth and safe.
EM_STEPS = 30
# The weights that a line's own record may get against that of all lines like it.
OWN_WEIGHTS = np.array([0.0, 0.25, 0.5, 0.75, 0.95])
# The tail is extended from the third lowest reading, at the rate at which it falls over the lowest twenty.
ANCHOR_READINGS, TAIL_READINGS = 3, 20


def cell_likelihoods(edges_mw: Floats, value_mw: Floats, noise_mw: float) -> Floats:
    """Readings by cells: the density of each reading, if its true rating lies anywhere between a cell's `edges_mw`.

    The noise has the heavy tails of Student's t with 4 degrees of freedom. Each row is scaled to a sum of one.
    """
    # A reading above the whole table says only that the line fared well.
    capped_mw = np.minimum(value_mw, edges_mw[:, -1])
    # Student's t with 4 degrees of freedom has a variance of 2.
    gap = (capped_mw[:, None] - edges_mw) * (np.sqrt(2) / noise_mw)
    # Cells at the ceiling have no width, and a little keeps the quotient finite.
    upper, lower = gap[:, :-1] + 0.01, gap[:, 1:] - 0.01
    within_cell = _student_4(upper) - _student_4(lower)
    density = np.maximum(within_cell / (upper - lower), 1e-30)
    return (density / density.sum(axis=1, keepdims=True)).astype(np.float32)


def _student_4(t: Floats) -> Floats:
    """The distribution function of Student's t with 4 degrees of freedom, less one half."""
    x = t / np.sqrt(4 + t * t)
    return x * (3 - x * x) / 4


def likeliest_chances(likelihood: Floats) -> Floats:
    """The chance of each cell, by expectation-maximisation."""
    chances: Floats = np.full(CELLS, 1 / CELLS, np.float32)
    for _ in range(EM_STEPS):
        chances = chances * ((1 / (likelihood @ chances)) @ likelihood) / len(likelihood)
        chances = np.maximum(chances, np.float32(1e-12))
    return chances


def posteriors(likelihood: Floats, chances: Floats) -> Floats:
    """Readings by cells: where each reading's departure probably lay."""
    joint = likelihood * chances
    return joint / joint.sum(axis=1, keepdims=True)


def counts_by_block(posterior: Floats, block: Ints) -> Floats:
    """Blocks by cells: how many readings fell in each."""
    in_block = block == np.arange(BLOCKS)[:, None]
    return in_block.astype(np.float32) @ posterior


def blended(own: Floats, pooled: Floats, weight: float) -> Floats:
    """Chances from counts by cell: the `pooled` ones, moved by `weight` towards a line's `own` share of each knot."""
    own_share, pooled_share = _shares(own), _shares(pooled)
    by_knot = (*own.shape[:-1], -1, CELLS_A_KNOT)
    own_by_knot = own_share.reshape(by_knot).sum(axis=-1)
    pooled_by_knot = pooled_share.reshape(by_knot).sum(axis=-1)
    tilt = own_by_knot / pooled_by_knot
    return pooled_share * (1 - weight + weight * np.repeat(tilt, CELLS_A_KNOT, axis=-1))


def own_weight(likelihood: Floats, block: Ints, own: Floats, pooled: Floats) -> float:
    """The weight under which a line's held-out readings are likeliest. The counts leave out one block a row."""
    fits = []
    for weight in OWN_WEIGHTS:
        chances = blended(own, pooled, weight)[block]
        by_reading = (likelihood * chances).sum(axis=1)
        fits.append(np.log(by_reading).sum())
    return float(OWN_WEIGHTS[np.argmax(fits)])


def _shares(counts: Floats) -> Floats:
    counts = np.maximum(counts.astype(float), 1e-12)
    return counts / counts.sum(axis=-1, keepdims=True)


def quantiles(chances: Floats, readings: float, levels: Floats, *, stepped: bool = False) -> Floats:
    """The departures under which one more hour falls with the chances `levels`, given so many `readings`.

    A new hour falls under the k-th lowest of n readings k times in n + 1, so each level is read one reading lower.
    Below the few lowest readings, which are too erratic to trust, the tail is exponential. A `stepped` rating may sit
    on one posted value anywhere in a cell, so it takes the cell's lower edge.
    """
    cumulative = np.r_[0, np.cumsum(chances)]

    def seen(level: Floats | float) -> Floats:
        one_reading_lower = np.maximum(level - 1 / readings, 0.5 / readings)
        edge = np.interp(one_reading_lower, cumulative, np.arange(CELLS + 1))
        edge = np.floor(edge) if stepped else edge
        return np.interp(edge, np.arange(CELLS + 1), EDGES)

    # In a very short history, the lower quartile and the median have to do.
    anchor, top = min(ANCHOR_READINGS / readings, 0.25), min(TAIL_READINGS / readings, 0.5)
    rate = (seen(top) - seen(anchor)) / np.log(top / anchor)
    exponential = seen(anchor) - rate * np.log(anchor / levels)
    empirical = seen(levels)
    in_tail = np.minimum(empirical, np.maximum(exponential, KNOTS[0]))
    return np.where(levels < anchor, in_tail, empirical)


def normal_scores(posterior: Floats, chances: Floats, rng: np.random.Generator) -> Floats:
    """For each reading, a departure drawn from its posterior, as the Gaussian quantile of the same level."""
    uniform = rng.random((len(posterior), 1))
    drawn = (np.cumsum(posterior, axis=1) < uniform).sum(axis=1)
    cell = np.minimum(drawn, CELLS - 1)
    within_cell = chances[cell] * rng.random(len(cell))
    level = np.cumsum(chances)[cell] - within_cell
    return ndtri(np.clip(level, 1e-6, 1 - 1e-6))
