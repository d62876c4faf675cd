"""Fitting a history, and again if the fit shows a reversed injection meter or a change in the grid."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Ints
from tcr.discovery.changes import lasting_step, recent_change
from tcr.discovery.explanations import Explanations
from tcr.discovery.fit import Fit, fit_lines
from tcr.discovery.history import Readings
from tcr.discovery.problem import LinePhysics, Problem
from tcr.discovery.reversals import fits_reversed, posed
from tcr.grid.network import Network
from tcr.settings import Physics

MOST_CHANGES = 3


def fit_history(
    kind: LinePhysics, network: Network, readings: dict[str, Readings], physics: Physics, chosen: Ints | None
) -> tuple[Problem, Fit, Explanations, list[str]]:
    """The problem as it was fitted in the end, its fit, and a warning if the earlier readings were left out."""
    problem, warnings = posed(kind, network, readings, physics), []
    fit, explanations = fit_lines(problem, chosen)
    turned = problem.injection_metered & fits_reversed(problem.injected, problem.injected + fit.correction)
    if turned.any():
        problem = Problem.of(kind, network, readings, physics, problem.turned ^ turned)
        fit, explanations = fit_lines(problem, chosen)
    for _ in range(MOST_CHANGES if chosen is None else 0):
        if not (row := _changed_at(fit)):
            break
        warnings = [
            f"The meters show a change in the grid at {problem.times[row]:%Y-%m-%d %H:%M} UTC. "
            "The lines are fitted to the readings since then alone."
        ]
        problem = problem.take(np.s_[row:])
        fit, explanations = fit_lines(problem)
    return problem, fit, explanations, warnings


def _changed_at(fit: Fit) -> int:
    """The row since which the grid has been as it is now, or 0."""
    scores = fit.model.to_pushes(np.nan_to_num(fit.left) * fit.noise.weight) * fit.drivers
    return recent_change(fit.left / fit.noise.sigma, meters=2) or lasting_step(scores, fit.information.diagonal)
