"""Joint samples of the departures of the lines whose ratings vary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.calibration.ratings import distribution
from tcr.calibration.ratings.shapes import Record, Shape, choose_shapes

# Bounds the memory of the search for the pooled distribution, whose tail these already fix to about 5%.
MOST_POOLED = 40_000
# A history has fewer hours than there are samples. This much Gaussian jitter keeps its copies of an hour apart.
JITTER = 0.3


@dataclass(frozen=True, eq=False)
class Departures:
    """One line's `shape`, its median departure, and its `samples`, which are joint with the other lines'.

    `optimism_mw` has, for its reading at each of the history's `rows`, how much higher the limit at the risk would be
    without that reading's block.
    """

    shape: Shape
    median: float
    samples: Annotated[Floats, "n_sample"]
    rows: Annotated[Ints, "n_reading"]
    optimism_mw: Annotated[Floats, "n_reading"]


@dataclass(frozen=True, eq=False)
class Sampling:
    """The `risk` to choose shapes for, the `count` of samples, and their source."""

    risk: float
    count: int
    rng: np.random.Generator


def sample_departures(records: list[Record], hours: int, sampling: Sampling, *, or_level: bool) -> list[Departures]:
    """Choose each line's shape, find the distribution of its departure, and draw its samples.

    Each line's samples are evenly spaced quantiles. They are ordered as in so many hours drawn from the `hours` of the
    history, so lines that fared badly together do so in the samples too (the Schaake shuffle).
    """
    if not records:
        return []
    risk, count, rng = sampling.risk, sampling.count, sampling.rng
    shapes = choose_shapes(records, risk, or_level=or_level)
    # As the repair counts its risk: the truth falls under the k-th lowest of n samples k times in n + 1.
    levels = np.arange(1, count + 1) / (count + 1)
    past_hours = rng.integers(hours, size=count)
    found: dict[int, Departures] = {}
    for shape, members in _alike(shapes):
        group = [records[index] for index in members]
        fits = _fit_together(group, shape, rng)
        for index, record, fit in zip(members, group, fits, strict=True):
            scores = rng.standard_normal(hours)
            scores[record.rows] = fit.scores
            jitter = JITTER * rng.standard_normal(count)
            ranks = (scores[past_hours] + jitter).argsort().argsort()
            ordered = distribution.quantiles(fit.chances, fit.readings, levels, stepped=shape.path.derating)
            optimism_mw = _optimism(record, shape, fit, risk)
            median = ordered[count // 2]
            found[index] = Departures(shape, median, ordered[ranks], record.rows, optimism_mw)
    return [found[index] for index in range(len(records))]


def _alike(shapes: list[Shape]) -> Iterator[tuple[Shape, list[int]]]:
    """The lines that share a distribution. Weather treats lines alike, but a derating is each line's own."""
    for shape in dict.fromkeys(shapes):
        members = [index for index, other in enumerate(shapes) if other == shape]
        for group in [[index] for index in members] if shape.path.derating else [members]:
            yield shape, group


@dataclass(frozen=True, eq=False)
class _Fit:
    """One line's `chances` by cell, the same `held_out` by block, the `readings` they are worth, and normal scores."""

    chances: Annotated[Floats, "n_cell"]
    held_out: Annotated[Floats, "n_block n_cell"]
    readings: float
    scores: Annotated[Floats, "n_reading"]


def _fit_together(group: list[Record], shape: Shape, rng: np.random.Generator) -> Iterator[_Fit]:
    """Find the distribution of all the lines' departures, and let each line keep of it what its own record bears."""
    likelihoods = [distribution.cell_likelihoods(one.edges_mw(shape), one.value_mw, one.noise_mw) for one in group]
    total = sum(len(record.rows) for record in group)
    every = 1 + total // MOST_POOLED
    common = distribution.likeliest_chances(
        np.concatenate([rows[rng.integers(every) :: every] for rows in likelihoods])
    )
    counts = [
        distribution.counts_by_block(distribution.posteriors(likelihood, common), record.block).astype(float)
        for likelihood, record in zip(likelihoods, group, strict=True)
    ]
    pooled = np.sum(counts, axis=0)
    pooled_without = pooled.sum(axis=0) - pooled
    for record, likelihood, own in zip(group, likelihoods, counts, strict=True):
        own_without = own.sum(axis=0) - own
        weight = distribution.own_weight(likelihood, record.block, own_without, pooled_without)
        chances = distribution.blended(own.sum(axis=0), pooled.sum(axis=0), weight)
        yield _Fit(
            chances=chances,
            held_out=distribution.blended(own_without, pooled_without, weight),
            readings=1 / (weight**2 / len(record.rows) + (1 - weight**2) / total),
            scores=distribution.normal_scores(distribution.posteriors(likelihood, chances), chances, rng),
        )


def _optimism(record: Record, shape: Shape, fit: _Fit, risk: float) -> Floats:
    def edge_at_risk(chances: Floats) -> int:
        departure = distribution.quantiles(chances, fit.readings, np.array(risk), stepped=True)
        return int(np.searchsorted(distribution.EDGES, departure))

    edge_without = np.array([edge_at_risk(chances) for chances in fit.held_out])[record.block]
    without_mw = record.edges_mw(shape)[np.arange(len(record.rows)), edge_without]
    return without_mw - record.edges_mw(shape, held_out=False)[:, edge_at_risk(fit.chances)]
