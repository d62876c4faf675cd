"""Every meter reads a little high or low: z = (1 + γ) h, with γ ~ N(0, τ²).

τ comes from the meter's stated accuracy. Otherwise it is learned for each class of meter, and is zero unless the
readings ask for it. The small gains are integrated out, so whatever they could explain is no evidence of a fault.
The buses' delays are one more class.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.information import InformationRows
from tcr.discovery.estimator.scans import Scans
from tcr.discovery.estimator.unknowns import Unknowns

OF_LINES, OF_INJECTIONS, OF_VOLTAGES, OF_DELAYS = range(4)
# Where each class's τ starts from: class 1 for power and current, and class 0.5 for voltage, and 2 minutes in an hour.
FIRST_SIZES = np.array([0.01, 0.01, 0.003, 0.03])
# No class of meter is worse than this, and delays are spread over no more than an interval. Beyond lie faults.
LARGEST_SIZES = np.array([0.03, 0.03, 0.03, 0.3])
# Gains stay in the model if they gain this much in chi-square, their own price paid: odds of 20 to 1.
LEAST_EVIDENCE = 6.0
# Each fitted gain costs a row of J. So many gains times readings are fitted: all of them up to about 200 buses.
MOST_FITTED_BY_READINGS = 1_500_000


@dataclass(frozen=True, eq=False)
class Gains:
    """The small gain errors, as entries of β. `error` and `variance` are zero for any that is not fitted.

    `priority` lists the gains' entries, those near the most loaded lines first. A delay's `reading` is -1.
    `stated_size` is NaN where τ is learned. `price` is what fitting them costs in chi-square.
    """

    priority: Annotated[Ints, "n_gain"]
    reading: Annotated[Ints, "n_gain"]
    meter_class: Annotated[Ints, "n_gain"]
    stated_size: Annotated[Floats, "n_gain"]
    class_size: Annotated[Floats, "n_class"]
    error: Annotated[Floats, "n_entry"]
    variance: Annotated[Floats, "n_entry"]
    most_fitted: int
    price: float = 0.0

    @classmethod
    def first(cls, scans: Scans, unknowns: Unknowns, flow_pu: Annotated[Floats, "n_line"]) -> Gains:
        equations, network = scans.equations, scans.network
        loading = flow_pu / np.maximum(network.lines["rating_mw"].to_numpy(float), 1e-9)
        by_bus = np.zeros(equations.n_bus)
        for ends in (network.from_index, network.to_index):
            np.maximum.at(by_bus, ends, loading)
        bus = unknowns.element.copy()
        bus[unknowns.is_gain] = equations.reading_buses()[unknowns.element[unknowns.is_gain]]

        entries = np.flatnonzero(~unknowns.is_parameter)
        priority = entries[np.argsort(-by_bus[bus[entries]], kind="stable")]
        is_delay = unknowns.is_delay[priority]
        reading = np.where(is_delay, -1, unknowns.element[priority])
        is_on_line = np.isin(reading, np.flatnonzero(equations.meters.terminal != "bus"))
        is_in_class = [is_delay, is_on_line, scans.is_voltage[reading]]
        meter_class = np.select(is_in_class, [OF_DELAYS, OF_LINES, OF_VOLTAGES], OF_INJECTIONS)
        # An error anywhere within a bound has a third of its square as the variance.
        stated_size = np.where(is_delay, np.nan, scans.stated_gain[reading] / np.sqrt(3))
        none, most_fitted = np.zeros(len(unknowns)), MOST_FITTED_BY_READINGS // equations.n_reading
        gains = cls(priority, reading, meter_class, stated_size, 0 * FIRST_SIZES, none, none, most_fitted)
        return gains if scans.rise is None else gains.with_delays()

    def with_delays(self) -> Gains:
        return replace(self, class_size=np.r_[self.class_size[:OF_DELAYS], FIRST_SIZES[OF_DELAYS]])

    @property
    def size(self) -> Annotated[Floats, "n_gain"]:
        """Each one's τ."""
        return np.where(np.isnan(self.stated_size), self.class_size[self.meter_class], self.stated_size)

    def is_fitted(self, is_noisy: Annotated[Bools, "n_reading"]) -> Annotated[Bools, "n_gain"]:
        has_gain = (self.size > 0) & (is_noisy[self.reading] | (self.meter_class == OF_DELAYS))
        return has_gain & (np.cumsum(has_gain) <= self.most_fitted)

    def unfitted_bias(self, scans: Scans, is_noisy: Bools) -> Annotated[Floats, "n_reading"]:
        """What each gain that is not fitted may add to its reading. It counts as a bias, which is the more cautious."""
        bias = np.zeros(len(is_noisy))
        is_unfitted = ~self.is_fitted(is_noisy) & (self.meter_class != OF_DELAYS)
        bias[self.reading[is_unfitted]] = self.size[is_unfitted]
        return bias * is_noisy * scans.size

    def suspected(self, score: Floats, information: Floats) -> Gains:
        """With a first τ if there is none, and some class's scores are clearly larger than noise."""
        if self.class_size[:OF_DELAYS].any():
            return self
        is_tested = np.isnan(self.stated_size) & (information[self.priority] > 0)
        entries, meter_class = self.priority[is_tested], self.meter_class[is_tested]
        z_squared = score[entries] ** 2 / information[entries]
        if not any(statistics.exceeds_noise(z_squared[meter_class == each]) for each in range(OF_DELAYS)):
            return self
        return replace(self, class_size=np.r_[FIRST_SIZES[:OF_DELAYS], self.class_size[OF_DELAYS]])

    def learned(self, marginal: Marginal, is_fitted: Bools, active: Ints, values: Floats) -> Gains:
        """The estimates given these faults, and τ by MacKay's (1992) step: τ² ← Σ γ² / Σ (1 - variance / τ²)."""
        entries, size = self.priority[is_fitted], self.size[is_fitted]
        error, variance = np.zeros((2, len(self.error)))
        whitened = marginal.whitened_score - marginal.whitened_rows[:, active] @ values
        inverse_root = solve_triangular(marginal.root, np.eye(len(entries)), lower=True, check_finite=False)
        error[entries], variance[entries] = whitened @ inverse_root, (inverse_root**2).sum(axis=0)
        log_determinant = 2 * np.log(marginal.root.diagonal() * size).sum()
        price = float(((error[entries] / size) ** 2).sum() + log_determinant)

        is_learned = np.isnan(self.stated_size[is_fitted])
        if is_learned.all() and whitened @ whitened - log_determinant < LEAST_EVIDENCE:
            return replace(self, class_size=0 * FIRST_SIZES, error=0 * error, variance=0 * variance, price=0.0)
        meter_class, learned = self.meter_class[is_fitted][is_learned], entries[is_learned]
        squares = np.bincount(meter_class, error[learned] ** 2, len(FIRST_SIZES))
        determined = np.bincount(meter_class, 1 - variance[learned] / size[is_learned] ** 2, len(FIRST_SIZES))
        class_size = np.where(determined > 1e-3, np.sqrt(squares / np.maximum(determined, 1e-3)), self.class_size)
        return replace(
            self, class_size=np.minimum(class_size, LARGEST_SIZES), error=error, variance=variance, price=price
        )


class Marginal:
    """J and the `score` over the `dispersion`, with the entries `gains` integrated out under their prior `size`.

    With P = J_γγ + 1 / τ² = L Lᵀ, the `whitened_rows` are B = L⁻¹ J_γ·, and then

        J ← J - BᵀB        g ← g - Bᵀ L⁻¹ g_γ
    """

    def __init__(self, whole: InformationRows, score: Floats, dispersion: float, gains: Ints, size: Floats) -> None:
        self._whole, self._dispersion, self.gains, self.size = whole, dispersion, gains, size
        rows = whole.rows(gains) / dispersion
        among = (rows[:, gains] + rows[:, gains].T) / 2
        # The last term keeps a noiseless history clear of rounding.
        self.root = cholesky(among + np.diag(1 / size**2 + 1e-9 * among.diagonal()), lower=True, check_finite=False)
        self.whitened_rows = solve_triangular(self.root, rows, lower=True, check_finite=False)
        self.whitened_score = solve_triangular(self.root, score[gains] / dispersion, lower=True, check_finite=False)
        self.score = score / dispersion - self.whitened_score @ self.whitened_rows
        self._explained = np.einsum("gp,gp->p", self.whitened_rows, self.whitened_rows)
        # A probed diagonal is too rough for what is left of it, where the gains explain much.
        whole.make_exact(np.flatnonzero(self._explained * dispersion > whole.diagonal / 2))

    @property
    def diagonal(self) -> Annotated[Floats, "n_entry"]:
        return np.maximum(self._whole.diagonal / self._dispersion - self._explained, 0)

    def make_exact(self, entries: Ints) -> None:
        self._whole.make_exact(entries)

    def rows(self, entries: Ints) -> Annotated[Floats, "n_row n_entry"]:
        return self._whole.rows(entries) / self._dispersion - self.whitened_rows[:, entries].T @ self.whitened_rows
