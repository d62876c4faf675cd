"""How far each meter is believed, learned from the residuals themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tcr.arrays import Floats
from tcr.discovery import statistics
from tcr.discovery.linear import Linearised, reconcile
from tcr.discovery.problem import Problem

# A guess is wrong in the same way hour after hour, so it must be made this vague to lend a fit no false precision.
VAGUENESS = 300.0


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations of meters and of injection meters, and each reading's robust weight from 0 to 1."""

    sigma: Floats
    injection_sigma: Floats
    trust: Floats

    @classmethod
    def first(cls, problem: Problem, residual: Floats) -> Noise:
        """Injections are exact unless their noise is stated or the residuals later show otherwise."""
        sigma = _believed(problem, statistics.spread(residual), statistics.count(residual))
        return cls(sigma, np.nan_to_num(problem.injection_sigma), np.isfinite(residual).astype(float))

    @property
    def weight(self) -> Floats:
        return self.trust / self.sigma**2

    def variance(self, problem: Problem, vagueness: float = VAGUENESS) -> Floats:
        """Intervals by injections, with the doubt on each guess multiplied by `vagueness`."""
        return (vagueness * problem.doubt) ** 2 + self.injection_sigma**2

    def learned(self, problem: Problem, model: Linearised, residual: Floats, *, suspect_injections: bool) -> Noise:
        """One step towards the noise under which simulated residuals look like the real ones."""
        known, variance = np.isfinite(residual), self.variance(problem)
        left, share, injection_sigma = residual, np.ones(len(self.sigma)), self.injection_sigma
        if variance.any() or suspect_injections:
            weight, rng = known * np.maximum(self.trust, 1e-3) / self.sigma**2, np.random.default_rng(0)
            simulated = rng.standard_normal(residual.shape) * self.sigma
            if injection_sigma.any():
                simulated += model.of_injections(rng.standard_normal(variance.shape) * injection_sigma)
            pure = statistics.spread(np.where(known, simulated, np.nan)) if not variance.any() else self.sigma
            both = reconcile(model, weight, variance, np.stack([np.nan_to_num(residual), simulated]))[0]
            left = np.where(known, both[0], np.nan)
            if variance.any():
                share = np.clip(np.nan_to_num(statistics.spread(np.where(known, both[1], np.nan)) / pure), 0, 1)
            if suspect_injections:
                injection_sigma = self._injection_noise(problem, model, both * weight, np.asarray(known.any(axis=1)))
        # A meter that the injections' errors explain in full shows nothing of its own noise.
        seen = np.where(share > 0.05, statistics.spread(left) / np.maximum(share, 0.05), self.sigma)
        sigma = _believed(problem, seen, statistics.count(residual))
        return Noise(sigma, injection_sigma, statistics.robust_weights(left / (sigma * np.maximum(share, 0.3))))

    def _injection_noise(self, problem: Problem, model: Linearised, weighted: Floats, rows: np.ndarray) -> Floats:
        """Compare the pull of real and of simulated residuals on each injection."""
        count = len(self.injection_sigma)
        read = (problem.doubt == 0) & rows[:, None]
        real, null = (
            statistics.spread(np.where(read, model.to_injections(part)[:, :count], np.nan)) for part in weighted
        )
        free = np.isnan(problem.injection_sigma) & (null > 0) & (problem.injected != 0).any(axis=0)
        if not free.any():
            return self.injection_sigma
        excess = np.where(free, real / np.where(free, null, 1), 1)
        if self.injection_sigma[free].any():
            return self.injection_sigma * np.clip(excess, 0.3, 10) ** 1.3
        if np.quantile(excess[free], 0.9) < 1.15 + 4 / np.sqrt(rows.sum()):
            return self.injection_sigma
        size = np.sqrt(statistics.mean(problem.injected**2))
        return np.where(free, 0.01 * size + 1e-3 * size.mean(), self.injection_sigma)


def _believed(problem: Problem, seen: Floats, readings: Floats) -> Floats:
    """The stated noise, unless the residuals are clearly larger."""
    stated, readings = problem.sigma, np.maximum(readings, 1)
    keep = ~(seen > stated * (1 + 3 / np.sqrt(2 * readings))) & np.isfinite(stated)
    return np.fmax(np.where(keep, stated, seen * statistics.small_sample_factor(readings + 1)), problem.resolution)
