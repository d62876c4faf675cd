"""The DC power flow and its sensitivities, all from one sparse factorisation."""

from __future__ import annotations

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.network import Network
from tcr.physics.factor import Factor


class DcFlow:
    """MATPOWER's DC model. Each island's reference bus takes up that island's mismatch.

    A line carries b (θ_from - θ_to - shift), with b = 1 / (x · tap). With the incidence A, lines by buses, the power
    transfer distribution factors are H = diag(b) A (Aᵀ diag(b) A)⁻¹.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        lines, live = network.lines, network.live
        reactance = lines["x_pu"].to_numpy(float) * lines["tap"].to_numpy(float)
        self.susceptance = np.divide(1.0, reactance, out=np.zeros(len(lines)), where=live)
        self._incidence = network.incidence[:, network.others]
        self._incidence_t = self._incidence.T
        self._weighted = self._incidence.copy()
        self._weighted.data *= np.repeat(self.susceptance, np.diff(self._incidence.indptr))
        self._laplacian = self._incidence_t @ self._weighted
        try:
            self._factor = Factor(self._laplacian)
        except RuntimeError as error:
            cure = "Look for positive and negative reactances that cancel in parallel or around a loop."
            raise InputError(Problem("network", "branches", "the DC power flow has no solution", cure)) from error
        self.series_mw_per_deg = -self.susceptance * np.radians(1.0) * network.base_mva
        self._shifted_mw = self.series_mw_per_deg * lines["shift_deg"].to_numpy(float)
        self.circulating_mw = self.redistribute(self._shifted_mw[None])[0]

    def flows(self, injection_mw: Floats) -> Floats:
        """From-end MW, hours by lines, of injections given as hours by buses."""
        return self.changes(injection_mw) + self.circulating_mw

    def angles(self, injection_mw: Floats) -> Floats:
        """One hour's bus angles in radians, zero at each reference."""
        others = self.network.others
        angles = np.zeros(len(injection_mw))
        angles[others] = self._factor.solve(injection_mw[others] - self._incidence_t @ self._shifted_mw)
        return angles / self.network.base_mva

    def changes(self, injection_mw: Floats) -> Floats:
        """The change of flows that a change of injections brings: `flows` without the phase shifters."""
        angles = self._factor.solve(injection_mw[:, self.network.others].T)
        return (self._weighted @ angles).T

    def redistribute(self, series_mw: Floats) -> Floats:
        """(I - H Aᵀ) applied to each row: the flows left when MW forced along lines return through the mesh.

        Raising reactances by the small share e changes flows by `-redistribute(e * flows)`.
        """
        angles = self._factor.solve(self._incidence_t @ series_mw.T)
        return series_mw - (self._weighted @ angles).T

    def ptdf_rows(self, lines: Ints) -> Floats:
        """The given lines by all buses: MW on the line for each MW injected at the bus."""
        network, row = self.network, np.arange(len(lines))
        rows = np.zeros((len(lines), len(network.buses)))
        rows[row, network.from_index[lines]] = self.susceptance[lines]
        rows[row, network.to_index[lines]] -= self.susceptance[lines]
        rows[:, network.others] = self._factor.solve(rows[:, network.others].T).T
        rows[:, network.references] = 0.0
        return rows

    def ptdf(self) -> Floats:
        """All of H. Only for a small grid, on which one dense inverse is quicker than a sparse solve for each line."""
        others = self.network.others
        rows = np.zeros((len(self.network.lines), len(self.network.buses)))
        rows[:, others] = self._weighted @ np.linalg.inv(self._laplacian.toarray())
        return rows

    def redistribution_rows(self, lines: Ints, ptdf: Floats | None = None) -> Floats:
        """The given rows of (I - H Aᵀ), by all lines. `ptdf` saves a solve where their `ptdf_rows` are at hand."""
        ptdf = self.ptdf_rows(lines) if ptdf is None else ptdf
        rows = -(self.network.incidence @ ptdf.T).T
        rows[np.arange(len(lines)), lines] += 1.0
        return rows
