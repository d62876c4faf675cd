"""The low-rank update against a factorisation of the switched network itself."""

from itertools import combinations

import numpy as np
import pytest

from tcr.limits.grid import CaseGrid
from tcr.limits.parts import SpanRows
from tcr.model.schedule import tabulate
from tcr.model.timeline import Variants
from tcr.switching.factors import SwitchFactors
from tcr.switching.security import Security
from tcr.switching.supply import Supply
from tests.repair.working import working


@pytest.mark.parametrize("seed", range(2))
def test_every_row_has_the_value_and_the_slopes_of_the_switched_network(seed):
    sample = working(seed, ("outages", "shifters", "links"), count=2)
    ids = sample.case.network.lines.index
    sample = sample.with_lines(in_service=~ids.isin(["l1", "l9"]), rating_mw=50.0)
    case, network = sample.case, sample.case.network
    grid, schedule = CaseGrid(case, network), tabulate(case, sample.candidates, sample.loads)

    def part_of(network):
        return SpanRows(grid, schedule, Variants([network], np.arange(2), np.zeros(2, int))).parts[0]

    lines, scheduled = ids.get_indexer(["l1", "l9", "l0", "l3", "l6", "l7"]), part_of(network)
    factors, supply = SwitchFactors(scheduled, grid.layout, lines), Supply(scheduled.topology)
    security, n_checked = Security(factors), 0
    for members in map(np.array, combinations(range(len(lines)), 2)):
        if not supply.is_kept(lines[members]):
            continue
        real = part_of(network.switched(network.live ^ ids.isin(ids[lines[members]])))
        state, anything = real.rows.base[:1], np.full((1, grid.layout.n_limit), -1e9)
        keys = real.rows.outages_above(np.zeros(1, int), state, anything, "emergency", {}, None).key
        reconnects = (factors.is_open[members, None] & ~factors.has_effect[members]).any(axis=0)
        keys = keys[~reconnects[grid.layout.index(keys).contingency]]
        rows, terms = security.switched(members, security.positions(keys)), real.rows.terms(keys)
        assert pytest.approx(real.rows.starts(terms), abs=1e-6) == rows[:, factors.hours].T
        balanced = np.eye(grid.controls.count)
        balanced[:, 0] -= real.topology.balance[0]
        assert rows[:, factors.controls] @ balanced.T == pytest.approx(
            real.rows.gradients(terms) @ balanced.T, abs=1e-6
        )
        n_checked += 1
    assert n_checked > 3
