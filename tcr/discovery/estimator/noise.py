"""How far each reading is believed. It is learned from the residuals, for meters and inputs alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.past import Rows, rows_of
from tcr.discovery.estimator.scans import Scans, extended

# No meter is believed to be finer than this, so that noiseless readings get a finite weight.
RESOLUTION_PU = 1e-6
# A meter that keeps less than this share of its error in its residual is critical: it shows nothing of its noise.
CRITICAL_SHARE = 0.05
# The furthest that one update moves an input's noise. The fixed point is the same; this only damps the way there.
LARGEST_FACTOR = 10.0
# A dead-band may let only a few readings through, and those are the noisiest.
FEWEST_TO_REFUTE = 8
# Where the noise of a held voltage starts from: a class 0.2 voltage transformer.
FIRST_VOLTAGE_PU = 0.002


@dataclass(frozen=True, eq=False)
class Noise:
    """Each reading's standard deviation `sigma`, and the rms of two errors that persist from scan to scan.

    `bias` is what the residuals show, and `gain_bias` what a gain that is not fitted may bring.
    `robustness` is the robust loss's weight, from 0 to 1. An input with no `sigma` is exact.
    """

    sigma: Annotated[Floats, "n_reading"]
    bias: Annotated[Floats, "n_reading"]
    gain_bias: Annotated[Floats, "n_reading"]
    robustness: Annotated[Floats, "n_scan n_reading"]

    @classmethod
    def first(cls, scans: Scans, residual: Floats) -> Noise:
        """From the residuals of plain power flows. Inputs are exact unless their noise is stated.

        Held voltages that are read at several buses never are. Their differences drive the Mvar between them and are
        little larger than their noise, which would pass for a large reactance in every line that joins two of them.
        """
        equations, sigma = scans.equations, np.nan_to_num(scans.stated_sigma)
        is_read_voltage = scans.is_voltage[equations.inputs] & scans.has_meter
        if equations.sees_voltages and is_read_voltage.sum() > 1:
            is_unstated = np.isnan(scans.stated_sigma[equations.inputs])
            sigma[equations.inputs][is_read_voltage & is_unstated] = FIRST_VOLTAGE_PU
        none = np.zeros(len(sigma))
        noise = cls(sigma, none, none, np.ones((1, 1))).learned_from_power_flows(scans, residual)
        if not sigma[equations.inputs].any():
            return noise

        # A power flow's residual holds the inputs' noise too: across a short line, a hundred times the meter's own.
        # But no meter is noisier than the steps between its own readings.
        own_steps = statistics.successive_noise(scans.value[:, equations.metered])
        most = np.fmax(own_steps, scans.stated_sigma[equations.metered])
        noise.sigma[equations.metered] = np.fmin(noise.sigma[equations.metered], np.maximum(most, RESOLUTION_PU))
        return noise

    def inputs_are_exact(self, scans: Scans) -> bool:
        has_guesses = scans.guess_sigma[scans.guessed.any(axis=0)].any()
        return not (has_guesses or self.sigma[scans.equations.inputs].any())

    def variance(self, scans: Scans, rows: Rows = np.s_[:]) -> Annotated[Floats, "n_scan n_reading"]:
        """Of each sound reading's error in these scans. It may have one row for all."""
        return self.sigma**2 + rows_of(scans.hold_variance, rows) * (self.sigma > 0)

    def weights(self, scans: Scans, rows: Ints, *, pooled: bool) -> tuple[Floats, Floats]:
        """The meters' weights W and the inputs' variances S, with a row for each of these scans.

        A bias, like the error of an unmetered input's guess, is the same in all T scans, and must count only once in a
        sum over them. So `pooled` variances hold T times its square.
        """
        metered, inputs = scans.equations.metered, scans.equations.inputs
        repeats = len(scans) if pooled else 1
        variance = self.variance(scans, rows) + (repeats - 1) * np.maximum(self.bias, self.gain_bias) ** 2
        robustness = self.robustness[rows]
        of_guesses = scans.guess_sigma**2 * np.where(scans.has_meter, 1, repeats)
        of_readings = variance[:, inputs] / robustness[:, inputs] if variance[:, inputs].any() else 0.0
        return robustness[:, metered] / variance[:, metered], np.where(scans.guessed[rows], of_guesses, of_readings)

    def simulate(self, scans: Scans) -> Annotated[Floats, "n_scan n_reading"]:
        """Errors that this noise alone would bring. They tell what size to expect of the real ones."""
        size = np.broadcast_to(np.sqrt(self.variance(scans)), scans.value.shape).copy()
        np.copyto(size[:, scans.equations.inputs], scans.guess_sigma * scans.has_meter, where=scans.guessed)
        return size * np.random.default_rng(0).standard_normal(size.shape, np.float32)

    def learned_from_power_flows(self, scans: Scans, residual: Floats) -> Noise:
        """Updated for residuals that hold each meter's whole error."""
        metered, sigma = scans.equations.metered, self.sigma.copy()
        fresh = np.where(scans.hold_variance[:, metered] > 0, np.nan, residual[:, metered])
        sigma[metered] = _believed(scans.stated_sigma[metered], statistics.spread(fresh), statistics.count(fresh))
        noise = replace(self, sigma=sigma, robustness=np.ones(residual.shape, np.float32))
        z = residual[:, metered] / np.sqrt(noise.variance(scans)[:, metered])
        noise.robustness[:, metered] = statistics.robust_weights(z)
        return noise

    def learned_from_estimates(self, scans: Scans, left: Floats, simulated: Floats) -> Noise:
        """Updated for residuals that state estimation has thinned, as it has thinned the `simulated` ones.

        This is Förstner's (1979) variance component step, with each reading's redundancy found by simulation:

            sigma ← sigma · size of the real residual / size of the simulated one
        """
        metered, inputs, stated = scans.equations.metered, scans.equations.inputs, scans.stated_sigma
        fresh = scans.fresh(left)
        real, expected = statistics.spread(fresh), statistics.spread(scans.fresh(simulated))
        ratio = np.divide(real, expected, out=np.ones(len(real)), where=expected > 0)
        count = statistics.count(fresh)

        sigma = self.sigma * np.clip(ratio, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
        # An input's residual is a small share of its error, so a stated noise is raised only on clear evidence.
        sigma[inputs] = np.where(np.isnan(stated), sigma, _believed(stated, sigma, count))[inputs]
        sigma[self.sigma == 0] = 0
        is_critical = ~(expected > CRITICAL_SHARE * self.sigma)
        sigma[metered] = np.where(is_critical, self.sigma, _believed(stated, self.sigma * ratio, count))[metered]

        usual = np.sqrt(np.fmax(real, expected) ** 2 + scans.hold_variance)
        robustness = statistics.robust_weights(left / np.fmax(usual, RESOLUTION_PU**2))
        # An input is never weightless: with no reading, it is a guess.
        is_unread = scans.guessed | np.isnan(left[:, inputs])
        robustness[:, inputs] = np.where(is_unread, 1, np.maximum(robustness[:, inputs], 1e-8))
        return replace(self, sigma=sigma, robustness=robustness.astype(np.float32))

    def take(self, rows: Rows) -> Noise:
        return replace(self, robustness=self.robustness[rows])

    def with_devices(self, count: int) -> Noise:
        sigma, bias, gain_bias = (extended(each, count, 0) for each in (self.sigma, self.bias, self.gain_bias))
        return Noise(sigma, bias, gain_bias, extended(self.robustness, count, 1))

    def unweighted(self) -> Noise:
        """With every reading at full weight, so that what the robust loss has set aside shows."""
        return replace(self, robustness=(self.robustness > 0).astype(np.float32))

    def trusting(self, readings: Annotated[Bools, "n_reading"]) -> Noise:
        """With these readings taken as they were read, unless a dead-band held them."""
        sigma = np.where(readings, np.minimum(self.sigma, RESOLUTION_PU), self.sigma)
        robustness = np.where(readings, np.float32(1), self.robustness)
        return Noise(sigma, self.bias * ~readings, self.gain_bias * ~readings, robustness)

    def white(self, scans: Scans, left: Floats) -> Noise:
        """The meters' own noise, without what a learned one has taken in of the model's errors.

        That is what they state, times what most of them exceed it by. Otherwise it is what does not persist. It is
        never more than a meter's own steps and dead-band allow.
        """
        fresh, stated = scans.fresh(left), scans.stated_sigma
        with np.errstate(invalid="ignore", divide="ignore"):
            white_share = np.fmin(_from_steps(fresh) / statistics.spread(fresh), 1)
        # A dead-band lets through the readings with the most noise.
        sigma, is_stated = self.sigma * white_share, (stated > 0) & ~scans.hold_variance.any(axis=0)
        if is_stated.any():
            understated = max(np.median(sigma[is_stated] / stated[is_stated]), 1)
            sigma[is_stated] = understated * stated[is_stated]
        most = np.maximum(np.hypot(_from_steps(scans.value), scans.band), np.nan_to_num(stated))
        return replace(self, sigma=np.clip(np.fmin(sigma, most), np.minimum(self.sigma, RESOLUTION_PU), self.sigma))


def _from_steps(values: Floats) -> Floats:
    """Each column's noise by its steps, or NaN if it has too few."""
    n_step = statistics.count(np.diff(values, axis=0))
    return np.where(n_step >= FEWEST_TO_REFUTE, statistics.successive_noise(values), np.nan)


def _believed(stated: Floats, seen: Floats, count: Floats) -> Floats:
    """The stated noise, unless the one seen in `count` readings exceeds it by three standard errors of 1 / √(2n)."""
    count = np.maximum(count, 1)
    is_refuted = (count >= FEWEST_TO_REFUTE) & (seen > stated * (1 + 3 / np.sqrt(2 * count)))
    widened = seen * statistics.small_sample_factor(count + 1)
    return np.fmax(np.where(np.isfinite(stated) & ~is_refuted, stated, widened), RESOLUTION_PU)
