"""Wrong parameters of the lines, under the linear model.

To first order, a relative error e[k] in a parameter of line k moves row r by

    sensitivity[r, k] · source[k] · e[k]

The source is in series with the line, and is what its own flow does in the model: on a mesh that flow, and on a feeder
its voltage drop. An error of a phase shift is in degrees, and its source is the MW of one degree.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import SAFETY, OperatingPoint, of_state
from tcr.limits.layout import INTACT
from tcr.limits.models.model import PARAMETER_COLUMNS, GridModel
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief

# The bound is worked out for a state this much larger than any seen, so that it serves the next hours too.
GROWTH = 1.25
# Rows times lines of sensitivities that are formed at once, 16 MB.
BLOCK_ENTRIES = 4_000_000
# A sparse product does about a tenth as many multiplications a second as a dense one.
SPARSE_SHARE = 0.1


class ParameterErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.samples is not None
        self._samples: dict[str, Annotated[Floats, "n_line n_sample"]] = dict(belief.samples.parameters)
        if belief.samples.shift_deg is not None:
            self._samples["shift_deg"] = belief.samples.shift_deg
        if unknown := sorted(self._samples.keys() - PARAMETER_COLUMNS):
            what = f"no model says how an error of {unknown[0]} moves a limit: see GridModel.series_sources"
            raise NotImplementedError(what)
        self._packed = {column: _packed(samples) for column, samples in self._samples.items()}

    @staticmethod
    def applies(belief: Belief) -> bool:
        return bool(belief.samples and (belief.samples.parameters or belief.samples.shift_deg is not None))

    def bound(self, point: OperatingPoint) -> Floats:
        intact: Floats = np.zeros(point.model.n_state)
        if point.part.ac is None:
            intact = self._state_bound(point, point.largest_state, "intact")
        if point.part.topology.screen is None:
            return point.bound_by_limit(intact[None])
        after = self._state_bound(point, _largest_state_after_outages(point), "after")
        return point.bound_by_limit(intact[None], after[None])

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        """Under AC physics the intact rows are left to `AcErrors`."""
        if point.part.ac is None:
            self._add_linear(errors, point, rows, place)
            return
        after = np.flatnonzero(rows.index.contingency != INTACT)
        of_outages = errors[after]
        self._add_linear(of_outages, point, rows[after], place[after])
        errors[after] = of_outages

    def _add_linear(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        model = point.model
        n_at_once = max(BLOCK_ENTRIES // model.n_line, 1)
        for first in range(0, len(place), n_at_once):
            some = slice(first, first + n_at_once)
            own = rows[some]
            sensitivities = _series_sensitivities(model, own)
            state = _limited_states(point, own, place[some])
            for column, (lines, samples) in self._packed.items():
                by_line = sensitivities * model.series_sources(column, state)
                errors[some] += by_line.take(lines, axis=1) @ samples

    def _state_bound(self, point: OperatingPoint, size: Floats, name: str) -> Annotated[Floats, "n_state"]:
        """A bound on the error of each entry of a state that is at most `size`."""
        model, memo = point.model, point.part.topology.memo
        covered, bound = memo.get((self, name), (np.zeros(model.n_state), np.zeros(model.n_state)))
        if (size <= covered).all():
            return bound
        # A line that carries next to nothing now will soon carry more.
        typical_mw = size[: model.n_line].mean()
        covered = np.maximum(covered, GROWTH * size + (GROWTH - 1) * typical_mw)

        sources: Floats = np.zeros((), np.float32)
        for column, samples in self._samples.items():
            largest_source = abs(model.series_sources(column, covered[None])).T.astype(np.float32)
            sources = sources + largest_source * (abs(samples) if model.is_small else samples)
        if model.is_small:
            bound = (abs(model.series_sensitivities) @ sources).max(axis=1)
        else:
            # Too many lines for that strict bound: run the samples themselves, with the flows' present directions.
            direction = np.where(point.state[0, : model.n_line, None] < 0, np.float32(-1), np.float32(1))
            blocks = np.array_split((direction * sources).T, max(sources.size // BLOCK_ENTRIES, 1))
            bound = SAFETY * np.max([abs(model.series_response(block)).max(axis=0) for block in blocks], axis=0)
        memo[self, name] = covered, bound
        return bound


def _packed(samples: Floats) -> tuple[Ints, Floats | sp.csr_array]:
    """The lines that any sample changes, and their samples. On a large grid each changes few of those."""
    lines = np.flatnonzero(samples.any(axis=1))
    samples = samples[lines]
    is_sparse = samples.size > BLOCK_ENTRIES and np.count_nonzero(samples) < SPARSE_SHARE * samples.size
    return lines, sp.csr_array(samples) if is_sparse else samples


def _largest_state_after_outages(point: OperatingPoint) -> Annotated[Floats, "n_state"]:
    screen, rated_line = point.part.topology.screen, point.span.grid.layout.rated_line
    assert screen is not None
    size = point.largest_state.copy()
    for curative_mw in point.curative.values():
        size = np.maximum(size, abs(point.part.rows.with_curative(point.state, curative_mw)).max(axis=0))
    is_rated = rated_line >= 0
    np.maximum.at(size, rated_line[is_rated], screen.largest_after(size)[is_rated])
    return size


def _series_sensitivities(model: GridModel, rows: RowTerms) -> Annotated[Floats, "n_row n_line"]:
    """How far each row moves for a series source of one in each line."""
    if model.is_small:
        return of_state(rows, model.series_sensitivities)
    entries, entry = np.unique(rows.entry, return_inverse=True)
    by_entry = np.array([model.series_sensitivity(each) for each in entries.tolist()])
    return of_state(RowTerms(rows.index, entry.reshape(rows.entry.shape), rows.weight), by_entry)


def _limited_states(point: OperatingPoint, rows: RowTerms, place: Ints) -> Annotated[Floats, "n_row n_state"]:
    """For each row, the state of the grid that it limits: after an outage, the flows that this leaves."""
    model, index = point.model, rows.index
    states = point.state.astype(np.float32)[place]
    if model.outages is None:
        return states
    situations = set(zip(index.contingency.tolist(), index.after_moves.tolist(), strict=True))
    for contingency, after_moves in situations:
        if contingency == INTACT:
            continue
        own = (index.contingency == contingency) & (index.after_moves == after_moves)
        state = point.state
        if after_moves and contingency in point.curative:
            state = point.part.rows.with_curative(state, point.curative[contingency])
        flow_mw = model.outages.flows_after(contingency, state[place[own]])
        # The sensitivities are those of whole lines, so a line that has lost a circuit counts as if it had not.
        states[own, : model.n_line] = flow_mw * model.outages.line_scales(contingency)
    return states
