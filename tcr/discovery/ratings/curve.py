"""The weather curve: a line's usual rating in the station's weather, through IEEE 738.

    free(w; θ) = static · exp(θ₀) · I(exp(θ₁) · wind, air + θ₂) / I(reference)
    ceiling(θ) = max_mw · exp(min(θ₃, 0))
    curve      = min(free, ceiling)

All four parameters are zero for a line that meets the station's weather exactly. They lie on the last axis of `theta`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tcr.arrays import Bools, Floats
from tcr.discovery import statistics
from tcr.discovery.ratings.history import BLOCKS, blocks_of
from tcr.threads import each

if TYPE_CHECKING:
    from tcr.physics.ampacity.exposure import Exposure

SCALE, WIND, WARMTH, CEILING = range(4)
# Before any reading: a static rating good to 10%, 60 to 165% of the station's wind, air within 4 °C, a cap good to 5%.
PRIOR_SD = np.array([0.1, 0.5, 4.0, 0.05])
PRIOR = np.diag(PRIOR_SD**-2)
# A line at its ceiling has no slope to follow, so the search starts from the best of these scales and shares of wind.
STARTS = tuple(product((1.0, 0.7, 1.15), (1.0, 0.6, 0.3)))
# A bound for fits that never settle, such as that of a line which is always at its ceiling.
ITERATIONS = 15
# Lines are fitted a few at a time, so that the intermediate arrays stay in the processor's cache.
READINGS_AT_ONCE = 12_000
# A step of so few standard errors is not worth taking.
SETTLED = 0.2
# A bad hour on a span, against its station: 60% of the wind, in air 2 °C warmer.
WORSE_WEATHER = np.array([0.0, np.log(0.6), 2.0])
# Huber's loss turns linear here, and keeps 99% of the precision of least squares under Gaussian noise.
HUBER_Z = 2.0
# A quarter of Gaussian noise lies within this many standard deviations.
QUARTILE_Z = 0.3186
# A stated noise stands unless the scatter is this much larger, which is beyond the error of estimating it.
STATED_SLACK = 1.25
# Keeps logarithms finite where sun and air alone overheat a line.
LEAST_MW = 1e-6


@dataclass(frozen=True, eq=False)
class Curves:
    """By line: `theta` and its `covariance`. `held_out` is blocks by lines of θ fitted without that block."""

    theta: Annotated[Floats, "n_line 4"]
    covariance: Annotated[Floats, "n_line 4 4"]
    held_out: Annotated[Floats, "n_block n_line 4"]


NO_CURVES = Curves(np.zeros((0, 4)), np.zeros((0, 4, 4)), np.zeros((BLOCKS, 0, 4)))


def free_mw(exposure: Exposure, theta: Floats) -> Floats:
    scale = np.exp(theta[..., SCALE])
    wind_share = np.exp(theta[..., WIND])
    rating_mw = exposure.rating_mw(scale, wind_share, theta[..., WARMTH], capped=False)
    return np.maximum(rating_mw, LEAST_MW)


def ceiling_mw(exposure: Exposure, theta: Floats) -> Floats:
    return exposure.max_mw * np.exp(np.minimum(theta[..., CEILING], 0))


def curve_mw(exposure: Exposure, theta: Floats) -> Floats:
    return np.minimum(free_mw(exposure, theta), ceiling_mw(exposure, theta))


def log_slopes(exposure: Exposure, theta: Floats, at_mw: Floats) -> Floats:
    """∂ ln free / ∂θ for the first three parameters, on a new last axis. `at_mw` is the free rating at `theta`.

    The differences are taken towards worse weather and over a wide step, because that is where errors matter.
    """
    calmer = np.array([0, -0.2, 0, 0])
    warmer = np.array([0, 0, 1.0, 0])
    by_wind = np.log(free_mw(exposure, theta + calmer) / at_mw) / calmer[WIND]
    by_warmth = np.log(free_mw(exposure, theta + warmer) / at_mw) / warmer[WARMTH]
    return np.stack([np.ones(at_mw.shape), by_wind, by_warmth], axis=-1)


def fit_curves(exposure: Exposure, value_mw: Floats, stated_mw: Floats) -> Curves:
    """Fit each line's curve to its readings.

    `value_mw` is intervals by lines, NaN where not to be used, and `stated_mw` each meter's stated noise or NaN.
    """

    def fit_some(first: int) -> Curves:
        some = slice(first, first + size)
        return _fit(exposure.take(slice(None), some), value_mw[:, some], stated_mw[some])

    size = max(READINGS_AT_ONCE // len(value_mw), 1)
    parts = list(each(fit_some, range(0, value_mw.shape[1], size)))
    return Curves(
        theta=np.concatenate([part.theta for part in parts]),
        covariance=np.concatenate([part.covariance for part in parts]),
        held_out=np.concatenate([part.held_out for part in parts], axis=1),
    )


def _fit(exposure: Exposure, value_mw: Floats, stated_mw: Floats) -> Curves:
    """Minimise Huber's loss plus the prior's by damped Gauss-Newton steps, then refit without each block in turn."""
    least_mw = np.fmax(stated_mw, 1e-5 * exposure.static_mw)
    theta, damping = _start(exposure, value_mw), np.ones(value_mw.shape[1])
    for _ in range(ITERATIONS):
        fit = _Linearised.at(exposure, value_mw, least_mw, theta)
        step = fit.step(np.zeros(theta.shape), np.isfinite(value_mw))
        # The slopes hold for no more than a few prior standard deviations.
        longest_in_sd = abs(step / PRIOR_SD).max(axis=1, keepdims=True)
        step /= np.maximum(longest_in_sd / 3, 1)
        trial = _bounded(theta + damping[:, None] * step)
        if (fit.distance(trial) < SETTLED).all():
            break
        trial_loss = fit.loss(value_mw - curve_mw(exposure, trial), trial)
        better = trial_loss < fit.loss(fit.residual_mw, theta)
        theta = np.where(better[:, None], trial, theta)
        damping = np.where(better, np.minimum(2 * damping, 1), damping / 3)

    fit, used = _Linearised.at(exposure, value_mw, least_mw, theta), np.isfinite(value_mw)
    block, whole = blocks_of(used), fit.refit(used)
    held_out = []
    for left_out in range(BLOCKS):
        without = fit.refit(used & (block != left_out))
        held_out.append(_bounded(theta + without - whole))
    information, _ = fit.normal_equations(np.zeros(theta.shape), used)
    return Curves(theta, np.linalg.inv(information), np.array(held_out))


def _bounded(theta: Floats) -> Floats:
    return np.minimum(theta, [np.inf, np.inf, np.inf, 0.0])


def _start(exposure: Exposure, value_mw: Floats) -> Floats:
    """The start with the least mean miss. The ceiling is the stated one, or lies where the readings end."""
    lines = value_mw.shape[1]
    top = np.log(statistics.quantiles(value_mw, 0.9)[0] / exposure.max_mw)
    starts, misses = [], []
    for scale, wind_share in STARTS:
        theta = np.tile([np.log(scale), np.log(wind_share), 0.0, 0.0], (lines, 1))
        uncapped_mw = free_mw(exposure, theta)
        capped_at_top = _bounded(theta + np.outer(top, [0, 0, 0, 1]))
        for start in (theta, capped_at_top):
            starts.append(start)
            fitted_mw = np.minimum(uncapped_mw, ceiling_mw(exposure, start))
            misses.append(statistics.mean(abs(value_mw - fitted_mw)))
    best = np.argmin(misses, axis=0)
    return np.array(starts)[best, np.arange(lines)]


def _expected_miss(miss_mw: Floats, at_stake_mw: Floats) -> Floats:
    """Regress the size of the residuals on what worse weather would cost: little in a calm, nothing deep in the cap."""
    at_stake_mw = np.where(np.isnan(miss_mw), np.nan, at_stake_mw)
    centred_mw = at_stake_mw - statistics.mean(at_stake_mw)
    variance = np.maximum(statistics.mean(centred_mw**2), LEAST_MW)
    slope = statistics.mean(centred_mw * miss_mw) / variance
    return statistics.mean(miss_mw) + np.maximum(slope, 0) * centred_mw


@dataclass(frozen=True, eq=False)
class _Linearised:
    """The fit about `theta`. `jacobian` is lines by intervals by parameters, in units of each reading's `sigma_mw`.

    `dispersion` says of each reading how many like it are worth one independent reading.
    """

    theta: Annotated[Floats, "n_line 4"]
    residual_mw: Annotated[Floats, "n_time n_line"]
    sigma_mw: Annotated[Floats, "n_time n_line"]
    jacobian: Annotated[Floats, "n_line n_time 4"]
    dispersion: Annotated[Floats, "n_time n_line"]

    @classmethod
    def at(cls, exposure: Exposure, value_mw: Floats, least_mw: Floats, theta: Floats) -> _Linearised:
        uncapped_mw, cap_mw = free_mw(exposure, theta), ceiling_mw(exposure, theta)
        fitted_mw, free = np.minimum(uncapped_mw, cap_mw), uncapped_mw < cap_mw
        residual_mw = value_mw - fitted_mw
        free_slopes = log_slopes(exposure, theta, uncapped_mw)
        at_stake_mw = fitted_mw - np.minimum(uncapped_mw * np.exp(free_slopes @ WORSE_WEATHER), cap_mw)
        scatter_mw = np.sqrt(np.pi / 2) * _expected_miss(abs(residual_mw), at_stake_mw)
        closest_mw = statistics.quantiles(abs(residual_mw), 0.25)[0] / QUARTILE_Z
        sigma_mw = np.fmax(scatter_mw, closest_mw)
        sigma_mw = np.where(sigma_mw > STATED_SLACK * least_mw, sigma_mw, least_mw)

        slopes = np.dstack([free_slopes * free[..., None], ~free])
        jacobian = slopes * (fitted_mw / sigma_mw)[..., None]
        jacobian[~np.isfinite(residual_mw)] = 0

        # The line's own weather persists, and the noise seen at its ceiling does not.
        z = np.clip(residual_mw / sigma_mw, -HUBER_Z, HUBER_Z)
        free_inflation = statistics.serial_inflation(np.where(free, z, np.nan))
        capped_inflation = statistics.serial_inflation(np.where(free, np.nan, z))
        few_readings = statistics.small_sample_factor(statistics.count(z) - 3)
        dispersion = np.where(free, free_inflation, capped_inflation) * few_readings**2
        by_line = np.ascontiguousarray(jacobian.swapaxes(0, 1))
        return cls(theta, residual_mw, sigma_mw, by_line, dispersion)

    def normal_equations(self, shift: Floats, used: Bools) -> tuple[Floats, Floats]:
        """The information matrix and the score at `theta + shift`, from the `used` readings and the prior."""
        z_at_theta = np.nan_to_num(self.residual_mw / self.sigma_mw).T
        z = z_at_theta - np.matvec(self.jacobian, shift)
        independence = (used / self.dispersion).T
        weight = independence * HUBER_Z / np.maximum(abs(z), HUBER_Z)
        weighted = (self.jacobian * weight[..., None]).swapaxes(1, 2)
        information = weighted @ self.jacobian + PRIOR
        score = np.matvec(weighted, z) - (self.theta + shift) @ PRIOR
        return information, score

    def step(self, shift: Floats, used: Bools) -> Floats:
        information, score = self.normal_equations(shift, used)
        return np.linalg.solve(information, score[..., None])[..., 0]

    def distance(self, other: Floats) -> Floats:
        """How many standard errors each line's `other` θ lies from this one."""
        information, _ = self.normal_equations(np.zeros(other.shape), np.isfinite(self.residual_mw))
        apart = other - self.theta
        return np.sqrt(np.einsum("li,lij,lj->l", apart, information, apart))

    def refit(self, used: Bools) -> Floats:
        """The shift of θ that fits the `used` readings best, by reweighted least squares on these slopes."""
        shift = np.zeros(self.theta.shape)
        for _ in range(ITERATIONS // 3):
            shift += self.step(shift, used)
        return shift

    def loss(self, residual_mw: Floats, theta: Floats) -> Floats:
        size = abs(np.nan_to_num(residual_mw / self.sigma_mw))
        inner = np.minimum(size, HUBER_Z)
        huber = inner * (2 * size - inner)
        of_readings = (huber / self.dispersion).sum(axis=0)
        of_prior = ((theta / PRIOR_SD) ** 2).sum(axis=1)
        return of_readings + of_prior
