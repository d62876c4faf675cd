"""What the meters showed that no parameter explains. It is taken as the same at any dispatch."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.limits.errors.source import OperatingPoint
from tcr.limits.rows import RowTerms
from tcr.model.belief import Belief

# "loading" is what a line's current or MVA has beyond its MW. The others are quantities of a model's state.
KNOWN = frozenset({"flow_mw", "voltage_pu", "loading"})


class MisfitErrors:
    def __init__(self, belief: Belief) -> None:
        assert belief.samples is not None
        self._samples = belief.samples.misfit
        if unknown := sorted(self._samples.keys() - KNOWN):
            raise NotImplementedError(f"no model says how a misfit of {unknown[0]} moves a limit")
        self._largest = {name: abs(samples).max(axis=1) for name, samples in self._samples.items()}

    @staticmethod
    def applies(belief: Belief) -> bool:
        return bool(belief.samples and belief.samples.misfit)

    def bound(self, point: OperatingPoint) -> Floats:
        model = point.model
        size = np.zeros((1, model.n_state))
        for quantity, own in model.entries.items():
            if quantity in self._largest:
                size[0, own] = model.slope(quantity, point.largest_state[own]) * self._largest[quantity]
        size[0, model.entries["flow_mw"]] += self._largest.get("loading", 0.0)
        return point.bound_by_limit(size)

    def add(self, errors: Floats, point: OperatingPoint, rows: RowTerms, place: Ints) -> None:
        samples = self._samples
        for quantity in point.model.entries:
            for which, elements, weight in point.terms_on(quantity, rows, place) if quantity in samples else ():
                errors[which] += weight.astype(np.float32)[:, None] * samples[quantity][elements]

        if "loading" in samples and point.span.grid.case.limit != "mw":
            rated = np.flatnonzero(rows.index.rated_line >= 0)
            line, contingency = rows.index.rated_line[rated], rows.index.contingency[rated]
            screen = point.part.topology.screen
            scale = np.ones(len(rated)) if screen is None else screen.rating_scale(line, contingency)
            errors[rated] += scale[:, None] * samples["loading"][line]
