"""Joint samples of the errors that remain in the power flow's parameters and predictions."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.discovery.estimator import prior
from tcr.discovery.estimator.explanations import Explanations
from tcr.discovery.estimator.posterior import Posterior
from tcr.discovery.misfit import Misfit
from tcr.model.parameters import BY_COLUMN

# Samples are carried to the limits linearly, which overstates the effect of a relative change beyond this range.
RELATIVE_RANGE = (-0.9, 3.0)
# Impossible draws are made up for at most so often. A fit whose draws are nearly all impossible keeps some.
MOST_REDRAWS = 4
# A repair sits at its limits, beyond most of the history. Losses grow with the square of a flow, so a flow 15% past the
# usual has 30% more misfit: as a whole, and by somewhat less from place to place.
MISFIT_STRETCH, MISFIT_SCATTER = 0.3, 0.2


def departure_samples(
    posterior: Posterior, count: int, rng: np.random.Generator
) -> Annotated[Floats, "n_entry n_sample"]:
    """Samples of β.

    Each takes one set of faults from the explanations, with their Gaussian posterior. Every other entry is small or a
    fault by its own estimate, and the fitted entries give way to those: β_A = β_A|set - coupling β_others.
    """
    draws = _independent(posterior, count, rng)
    draws[posterior.active] = 0
    explained = _possible(posterior, count, rng)
    explained[: len(posterior.active)] -= posterior.coupling.astype(np.float32) @ draws
    draws[posterior.explanations.entries] += explained
    return draws


def misfit_samples(misfit: Misfit, count: int, rng: np.random.Generator) -> Annotated[Floats, "n_place n_sample"]:
    """Each sample is the misfit of one past scan, which keeps its pattern over the grid."""
    past_scans = rng.integers(len(misfit.features), size=count)
    stretch = 1 + MISFIT_STRETCH * rng.standard_normal((count, 1))
    pattern = misfit.coefficients.T @ (misfit.features[past_scans] * stretch).T
    if misfit.may_be_gain:
        pattern *= rng.choice([-1, 1], count)
    scatter = np.hypot(misfit.scatter, MISFIT_SCATTER * np.linalg.norm(misfit.coefficients, axis=0))
    return (pattern + scatter[:, None] * rng.standard_normal(pattern.shape, np.float32)).astype(np.float32)


def with_unmetered(misfit: Misfit, samples: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Places, and their samples. An unmetered place errs as a random metered one does, in either direction."""
    n_off, count = samples.shape
    like = rng.integers(misfit.metered, size=(len(misfit.unmetered), count), dtype=np.int32)
    # The metered places that show no misfit have no samples.
    borrowed = np.where(like < n_off, samples[np.minimum(like, n_off - 1), np.arange(count)], 0)
    borrowed *= rng.choice(np.array([-1, 1], np.int8), like.shape)
    return np.r_[misfit.positions, misfit.unmetered], np.vstack([samples, borrowed])


def _independent(posterior: Posterior, count: int, rng: np.random.Generator) -> Annotated[Floats, "n_entry n_sample"]:
    """Each entry given its own estimate, under a spike and slab prior. The spike's size is drawn once a sample."""
    estimate, variance = posterior.estimate, posterior.variance
    assert posterior.rare_share is not None
    is_common = np.isnan(posterior.rare_share)
    share = np.where(is_common, posterior.fault_share, posterior.rare_share)
    fault_chance = prior.fault_chance(estimate, variance, share).astype(np.float32)
    fault_chance[~is_common] = fault_chance[~is_common, :1]
    # The faults of these entries are the explanations' to draw.
    fault_chance[posterior.explanations.entries] = 0

    size_of_sample = rng.choice(len(prior.SMALL_SIZES), count, p=posterior.small_chances)
    draws = np.zeros((len(estimate), count), np.float32)
    for size in np.unique(size_of_sample):
        is_own = size_of_sample == size
        some = np.zeros((len(estimate), is_own.sum()), np.float32)
        if prior.SMALL_SIZES[size]:
            mean, sigma = _gaussian_posterior(estimate[is_common], variance[is_common], prior.SMALL_SIZES[size])
            # Lines of one loop each claim the same residual, so their means must not add up. They count as spread.
            some[is_common] = np.hypot(mean, sigma)[:, None] * rng.standard_normal(
                (len(mean), is_own.sum()), np.float32
            )
        entry, sample = np.nonzero(rng.random(some.shape, np.float32) < fault_chance[:, [size]])
        mean, sigma = _gaussian_posterior(estimate[entry], variance[entry], prior.FAULT_SIZE)
        some[entry, sample] = mean + sigma * rng.standard_normal(len(entry), np.float32)
        draws[:, is_own] = some
    return draws


def _gaussian_posterior(estimate: Floats, variance: Floats, prior_size: float) -> tuple[Floats, Floats]:
    """The mean and standard deviation of β given its estimate, if it is normal about zero beforehand."""
    kept = prior_size**2 / (prior_size**2 + variance)
    return (kept * estimate).astype(np.float32), np.sqrt(kept * variance).astype(np.float32)


def _possible(posterior: Posterior, count: int, rng: np.random.Generator) -> Annotated[Floats, "n_rival n_sample"]:
    """Draws from the explanations in which no impedance all but vanishes, as a Gaussian would let it.

    Cutting such a value off instead would undo its balance with the other lines of its loop, and so make up an error.
    """
    entries = posterior.explanations.entries
    kind = posterior.kind[entries]
    is_relative = np.array([name in BY_COLUMN and not BY_COLUMN[name].is_additive for name in posterior.columns])[kind]
    scale = posterior.scales[kind]
    fitted_ratio = 1 + scale * posterior.estimate[entries] * np.isin(entries, posterior.active)
    least_ratio = np.where(is_relative, (1 + RELATIVE_RANGE[0]) * fitted_ratio, -np.inf)

    draws = np.zeros((len(entries), 0))
    for _ in range(1 + MOST_REDRAWS):
        draws = np.hstack([draws, _explained(posterior.explanations, count, rng)])
        is_possible = (1 + scale[:, None] * draws >= least_ratio[:, None]).all(axis=0)
        if is_possible.sum() >= count:
            break
    return draws[:, np.argsort(~is_possible, kind="stable")[:count]]


def _explained(
    explanations: Explanations, count: int, rng: np.random.Generator
) -> Annotated[Floats, "n_rival n_sample"]:
    """Gaussian values for the faults of one set, and zero for the rest."""
    sets, set_of_draw = np.unique(explanations.sets, axis=0, return_inverse=True)
    set_of_sample = np.resize(set_of_draw, count)
    departures = np.zeros((len(explanations.entries), count))
    for number, is_wrong in enumerate(sets):
        is_own = set_of_sample == number
        # With precision = L Lᵀ, L⁻ᵀ (L⁻¹ score + noise) has the set's mean and covariance.
        root = np.linalg.cholesky(explanations.precision[np.ix_(is_wrong, is_wrong)])
        centre = np.linalg.solve(root, explanations.score[is_wrong])
        noise = rng.standard_normal((is_wrong.sum(), is_own.sum()))
        departures[np.ix_(is_wrong, is_own)] = np.linalg.solve(root.T, centre[:, None] + noise)
    return departures
