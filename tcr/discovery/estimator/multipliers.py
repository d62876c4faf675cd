"""Normalised Lagrange multipliers scan by scan: how far the readings contradict each equation taken as exact."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.fit import Start
from tcr.discovery.estimator.noise import FIRST_VOLTAGE_PU, Noise
from tcr.discovery.estimator.states import project
from tcr.discovery.estimator.unknowns import Terms

# One wild reading should count as a clear outlier and no more, so a scan's multiplier is cut off here.
FURTHEST_Z = 8.0
# Heavy tails alone make multipliers about this much larger than Gaussian noise of the same robust size does.
HEAVY_TAILS = 1.3
# Where an injection's noise starts from once it is doubted: a class 1 meter.
FIRST_INJECTION_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of every source: the `real` ones, and some that noise alone would bring. No reading counts as an outlier."""

    real: Annotated[Floats, "n_scan n_source"]
    simulated: Annotated[Floats, "n_scan n_source"]
    topology: Annotated[Ints, "n_scan"]

    @classmethod
    def of(cls, start: Start, noise: Noise | None = None) -> Multipliers:
        noise = (noise or start.noise).unweighted()
        both = project(start.scans, start.past, noise, start.states, simulate=True)
        return cls(both.real.multipliers, both.simulated.multipliers, start.scans.past.topology)

    def of_sources(self, sources: slice) -> tuple[Floats, Floats]:
        """See `normalised`."""
        return self.normalised(self.real[:, sources], self.simulated[:, sources])

    def of_entries(self, terms: Terms) -> tuple[Floats, Floats]:
        """See `normalised`."""
        return self.normalised(terms.scores(self.real), terms.scores(self.simulated))

    def normalised(self, real: Floats, simulated: Floats) -> tuple[Floats, Floats]:
        """The real values in standard deviations, and the error that one standard deviation stands for in each column.

        An outage can make a line matter far more than it usually does, so a topology's own spread counts if larger.
        """
        squares = simulated**2
        size = np.sqrt(statistics.mean(squares))
        # What no meter sees is rounding.
        size[size <= 1e-8 * size.max(initial=0)] = np.inf
        topology = np.unique(self.topology, return_inverse=True)[1]
        if not topology.any():
            return real / size, 1 / size
        shares = 1 / np.bincount(topology)[topology]
        by_topology = sp.csr_array((shares, (topology, np.arange(len(topology))))) @ squares
        return real / np.fmax(size, np.sqrt(by_topology))[topology], 1 / size


def excess(z: Annotated[Floats, "n_scan n_column"], n_hour: int) -> Annotated[Floats, "n_column"]:
    """By how much each column's rms is larger than noise could make it: four standard errors of 1 / √n are allowed."""
    rms = np.sqrt(statistics.mean(np.clip(z, -FURTHEST_Z, FURTHEST_Z) ** 2))
    independent = np.clip(statistics.count(z), 1, n_hour)
    return rms - HEAVY_TAILS - 4 / np.sqrt(independent)


def with_noisy_inputs(start: Start, multipliers: Multipliers) -> Start | None:
    """A start that no longer takes as exact the class of inputs with the largest multipliers, if any is too large.

    This comes after a fit, or a fault would pass for their noise. Exact inputs give the sharper and quicker fit.
    """
    scans, equations = start.scans, start.scans.equations
    is_exact = (start.noise.sigma == 0)[equations.inputs] & np.isnan(scans.stated_sigma[equations.inputs])
    classes = [(members & is_exact, first) for members, first in _classes(start) if (members & is_exact).any()]
    if not classes:
        return None

    sources = np.s_[equations.n_line_source + equations.n_meter :]
    is_unread = scans.guessed | np.isnan(start.states.residual[:, equations.inputs])
    real, simulated = (
        np.where(is_unread, np.nan, each[:, sources]) for each in (multipliers.real, multipliers.simulated)
    )
    too_large = excess(multipliers.normalised(real, simulated)[0], scans.n_hour)
    members, first = max(classes, key=lambda each: too_large[each[0]].max())
    if too_large[members].max() <= 0:
        return None
    sigma = start.noise.sigma.copy()
    np.copyto(sigma[equations.inputs], first, where=members)
    return start.changed(noise=replace(start.noise, sigma=sigma))


def _classes(start: Start) -> list[tuple[Bools, Floats | float]]:
    """Inputs that are doubted together, and the noise to start from: the injections, and the held voltages."""
    scans, equations = start.scans, start.scans.equations
    is_voltage, size = scans.is_voltage[equations.inputs], scans.size[equations.inputs]
    is_seen = np.arange(equations.n_state) < (equations.first_device if equations.sees_voltages else equations.n_bus)
    is_injection = is_seen & ~is_voltage & scans.has_meter & (size > 0)
    first_injection = FIRST_INJECTION_SHARE * (size + size[~is_voltage].mean() / 10)
    return [(is_injection, first_injection), (is_seen & is_voltage, FIRST_VOLTAGE_PU)]
