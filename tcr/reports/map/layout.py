"""Which buses a map shows, and where."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, shortest_path

from tcr.arrays import Floats, Ints
from tcr.model.network import Network

# More buses than this cannot be told apart on a page.
MOST_BUSES = 150
# The share of those that goes to the places of interest and the paths between them. The rest are their neighbours.
PATH_SHARE = 0.6
STRESS_ROUNDS = 200


def part_that_matters(network: Network, places: list[Ints]) -> Ints:
    """The positions of the buses to draw: all of a small grid, else `places`, what joins them and what lies near.

    Each place is a group of buses, such as a line's ends. They are taken in order for as long as there is room.
    """
    if len(network.buses) <= MOST_BUSES:
        return np.arange(len(network.buses))
    graph = _graph(network)
    chosen = places[0] if places else network.references[:1]
    for place in places[1:]:
        _, towards, _ = dijkstra(graph, indices=chosen, min_only=True, return_predecessors=True)
        path = [int(place[0])]
        while towards[path[-1]] >= 0:
            path.append(towards[path[-1]])
        joined = np.union1d(chosen, np.r_[place, path])
        if len(joined) > PATH_SHARE * MOST_BUSES:
            break
        chosen = joined
    hops = dijkstra(graph, indices=chosen, min_only=True)
    nearest = np.argsort(hops, kind="stable")[:MOST_BUSES]
    return np.sort(nearest[np.isfinite(hops[nearest])])


def positions(network: Network, buses: Ints) -> tuple[Floats, bool]:
    """`buses` by x and y, and whether those are the network's own. It must place most of them, and apart."""
    graph = _graph(network)[buses][:, buses]
    hops = shortest_path(graph)
    given = network.buses[["x", "y"]].to_numpy(float)[buses]
    known = np.isfinite(given).all(axis=1)
    if 2 * known.sum() <= len(buses) or len(np.unique(given[known], axis=0)) < 2:
        return _stress_layout(hops), False
    # A bus without a position, such as a transformer's star point, lies amid the nearest that have one.
    nearest = hops[:, known] == hops[:, known].min(axis=1, keepdims=True)
    return nearest @ given[known] / nearest.sum(axis=1, keepdims=True), True


def _graph(network: Network) -> sp.csr_array:
    """Buses by buses: 1 where a line joins them, in service or not."""
    count = len(network.buses)
    joined = sp.csr_array((np.ones(len(network.lines)), (network.from_index, network.to_index)), (count, count))
    return ((joined + joined.T) > 0).astype(float)


def _stress_layout(hops: Floats) -> Floats:
    """Points as far apart as their buses are in lines: stress majorisation (Gansner, Koren and North, 2004).

    It minimises the sum of (|p_i - p_j| - d_ij)² / d_ij², starting from classical scaling.
    """
    count = len(hops)
    if count < 3:
        return np.c_[np.arange(count), np.zeros(count)]
    hops = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() / 2 + 1)
    centring = np.eye(count) - 1 / count
    spread, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = axes[:, [-1, -2]] * np.sqrt(abs(spread[[-1, -2]]))
    # Buses with the same neighbours start on one point, and nothing would part them.
    points += 0.05 * np.random.default_rng(0).standard_normal(points.shape)

    weight = np.divide(1.0, hops**2, out=np.zeros(hops.shape), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, rcond=1e-10, hermitian=True)
    for _ in range(STRESS_ROUNDS):
        distance = np.hypot(*(np.subtract.outer(axis, axis) for axis in points.T))
        pull = weight * hops / np.maximum(distance, 1e-9)
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    longest_first = np.linalg.svd(points, full_matrices=False)[2]
    return points @ longest_first.T
