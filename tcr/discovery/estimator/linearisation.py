"""Eliminating the states: weighted least squares on the linearised equations, for many scans at once."""

from __future__ import annotations

from copy import copy
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.discovery.estimator.equations import Equations, Jacobian
from tcr.physics.factor import Factor

# A has a strong diagonal, so pivots can stay on it. Each one that leaves it fills the factors.
PIVOT_SHARE = 0.001

ByReading = Annotated[Floats, "n_group n_member n_reading"]
BySource = Annotated[Floats, "n_group n_member n_source"]


class Weights(NamedTuple):
    """The members of a group may differ in their meters' weights only if all inputs are exact."""

    of_meters: Annotated[Floats, "n_group n_member n_meter"]
    input_variance: Annotated[Floats, "n_group n_state"]


class Linearisation:
    """One sparse factorisation that serves several groups of scans, each with its own Jacobian and weights.

    With the meters' Jacobian H and weights W, and the inputs' Jacobian A and variances S, the step Δx and the inputs'
    Lagrange multipliers λ solve Hachtel's augmented system (Abur and Expósito, 2004, chapter 3):

        [ A     -S  ] [ Δx ]   [   r_inputs   ]
        [ HᵀWH   Aᵀ ] [ -λ ] = [ HᵀW r_meters ]

    An exact input has S = 0. If all are exact, Δx = A⁻¹ r_inputs is a power flow's Newton step, whatever W is.
    """

    def __init__(self, equations: Equations, jacobian: Jacobian, weights: Weights) -> None:
        self.equations, self.jacobian, self.weights = equations, jacobian, weights
        self._n_group = len(weights.input_variance)
        self._is_exact = not weights.input_variance.any()
        rows = np.arange(jacobian.by_state.shape[0]).reshape(self._n_group, -1)
        self._of_meters = jacobian.by_state[rows[:, equations.metered].ravel()]
        of_inputs = jacobian.by_state[rows[:, equations.inputs].ravel()]

        # A pinned input's row is a lone 1 among admittances. Scaled up to their size, it is its column's pivot.
        size = abs(of_inputs.diagonal()).mean()
        row_scale = np.where(np.diff(of_inputs.indptr) == 1, size, 1.0)
        of_inputs, self._row_scale = _with_rows_scaled(of_inputs, row_scale), row_scale[:, None]
        # The groups take turns. That leaves SuperLU no dense blocks to hand to BLAS, where threads queue for one lock.
        order = equations.elimination_order[:, None] + equations.n_state * np.arange(self._n_group)
        if self._is_exact:
            self._factor = Factor(of_inputs, PIVOT_SHARE, order.ravel())
            return

        weighted = _with_rows_scaled(self._of_meters, weights.of_meters[:, 0].ravel())
        gain_matrix = self._of_meters.T.tocsr() @ weighted
        # Brings the two block rows to one size, which the pivoting needs.
        gain_size = gain_matrix.diagonal().mean()
        self._scale = size / gain_size if gain_size > 0 else 1.0
        gain_matrix *= self._scale
        variance = sp.diags_array(weights.input_variance.ravel() * row_scale**2 / self._scale, format="csr")
        # Blocks that are all stored by rows are joined without sorting.
        augmented = sp.block_array([[of_inputs, -variance], [gain_matrix, of_inputs.T.tocsr()]])
        self._factor = Factor(augmented, PIVOT_SHARE, np.hstack([order, order.size + order]).ravel())

    def reweighted(self, weights: Weights) -> Linearisation:
        """With other weights, and a new factorisation only if they enter it."""
        old = self.weights
        is_same = np.array_equal(weights.input_variance, old.input_variance)
        if not (is_same and (self._is_exact or np.array_equal(weights.of_meters, old.of_meters))):
            return Linearisation(self.equations, self.jacobian, weights)
        other = copy(self)
        other.weights = weights
        return other

    def step(self, residual: ByReading) -> tuple[Annotated[Floats, "n_group n_member n_state"], ByReading]:
        """Δx, and the residual that it leaves."""
        return self._solve(residual)[:2]

    def project(self, residual: ByReading) -> tuple[ByReading, ByReading]:
        """The residual that the best Δx leaves, and its multipliers Ω⁻¹ r, where Ω is the residual's covariance."""
        _, left, of_inputs = self._solve(residual)
        of_meters = self.weights.of_meters * left[..., self.equations.metered]
        if of_inputs is None:
            gradient = self._of_meters.T @ self._stacked(of_meters)
            of_inputs = self._unstacked(-self._row_scale * self._factor.solve(gradient, trans="T"))
        return left, np.concatenate([of_meters, of_inputs], axis=-1)

    def read_sources(self, sources: BySource) -> ByReading:
        """What some sources add to the readings at a fixed state."""
        in_lines, in_readings = np.split(sources, [self.equations.n_line_source], axis=-1)
        powers = self.jacobian.powers_by_sources @ self._stacked(in_lines)
        return self._unstacked(self.jacobian.by_powers @ powers) + in_readings

    def on_sources(self, multipliers: ByReading) -> BySource:
        """The transpose of `read_sources`: the multiplier of each source."""
        on_powers = self.jacobian.by_powers.T @ self._stacked(multipliers)
        on_lines = self._unstacked(self.jacobian.powers_by_sources.T @ on_powers)
        return np.concatenate([on_lines, multipliers], axis=-1)

    def _solve(self, residual: ByReading) -> tuple[Floats, ByReading, Floats | None]:
        """Δx, the residual left, and the inputs' multipliers if they come with it."""
        metered, inputs = self.equations.metered, self.equations.inputs
        of_meters, of_inputs = residual[..., metered], residual[..., inputs]
        if self._is_exact and not of_inputs.any():
            return np.zeros(of_inputs.shape), residual, None

        left, multipliers = np.zeros(residual.shape), None
        if self._is_exact:
            step = self._factor.solve(self._row_scale * self._stacked(of_inputs))
        else:
            gradient = self._of_meters.T @ self._stacked(self.weights.of_meters * of_meters)
            right = np.vstack([self._row_scale * self._stacked(of_inputs), self._scale * gradient])
            step, scaled = np.split(self._factor.solve(right), 2)
            multipliers = self._unstacked(scaled * (-self._row_scale / self._scale))
            left[..., inputs] = self.weights.input_variance[:, None] * multipliers
        left[..., metered] = of_meters - self._unstacked(self._of_meters @ step)
        return self._unstacked(step), left, multipliers

    def _stacked(self, values: Floats) -> Floats:
        """The groups one above the other, with a column for each member."""
        return values.transpose(0, 2, 1).reshape(-1, values.shape[1])

    def _unstacked(self, stacked: Floats) -> Floats:
        return stacked.reshape(self._n_group, -1, stacked.shape[1]).transpose(0, 2, 1)


def _with_rows_scaled(matrix: sp.csr_array, factor: Floats) -> sp.csr_array:
    scaled = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sp.csr_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
