"""Examining the meters of flow and voltage: from one fit to tests, verdicts, misfit and warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery import failure, findings, misfit, statistics, verdicts
from tcr.discovery.estimator.estimate import estimate, nominal_start, with_buses_turned
from tcr.discovery.estimator.fit import Fit
from tcr.discovery.estimator.patterns import state_features
from tcr.discovery.estimator.prior import FAULT_SIZE
from tcr.discovery.estimator.scans import Scans, scans_of
from tcr.discovery.estimator.unknowns import Unknowns, testable
from tcr.discovery.results import TEST_COLUMNS, GridFit, Residuals, stack
from tcr.model.network import Network
from tcr.model.settings import Physics, Settings


class Examined(NamedTuple):
    """`kinds` names the kinds of parameter that were tested."""

    fit: GridFit
    kinds: set[str]
    tests: pd.DataFrame
    meters: pd.DataFrame
    warnings: tuple[str, ...]


def examine_grid(
    network: Network, residuals: Residuals, settings: Settings, chosen: pd.DataFrame | None
) -> Examined | None:
    """None if no meter tests any parameter. With `chosen` (`kind` and `id`), exactly those parameters are fitted."""
    history, feeder = residuals.history, residuals.history.model == "lindistflow"
    if not residuals.nominal.keys() - {"rating_mw"}:
        return None

    def under(physics: Physics) -> Scans:
        scans = scans_of(network, history, physics)
        assert scans is not None
        return with_buses_turned(scans, residuals.reversed_buses)

    scans = under(history.physics)
    unknowns = Unknowns.of(network, testable(network, history))
    start = nominal_start(scans, unknowns, _entries(network, unknowns, chosen)) if len(unknowns) else None
    if start is None:
        return None
    warnings = []
    if diverged := len(scans) - len(start.scans):
        warnings.append(f"The AC power flow diverged in {diverged} of {len(scans)} past intervals, which are left out.")
    del scans
    may_be_ac = history.physics == "linear" and chosen is None
    fit, posterior, stepped = estimate(start, radial=feeder, in_ac=(lambda: under("ac")) if may_be_ac else None)
    if stepped:
        warnings.append(
            f"The meters show a change in the grid at {fit.scans.times[0]:%Y-%m-%d %H:%M} UTC. "
            "The lines are fitted to the readings since then alone."
        )

    tests, unplaced = findings.parameter_tests(fit, posterior, settings)
    spans, seen, switched = findings.status_findings(fit, history.switching)
    warnings += switched + unplaced
    if not (posterior.variance < FAULT_SIZE**2).any() and fit.scans.guess_sigma.any():
        warnings.append(
            f"The readings are too few to test any {unknowns.kinds[0].name}. "
            "Check that the buses' injections are metered."
        )

    features, inconsistent = state_features(fit), verdicts.inconsistent_inputs(fit)
    residual = misfit.held_out_residuals(fit, inconsistent, feeder=feeder)
    inconsistent = np.r_[verdicts.inconsistent_meters(fit, residual, features), inconsistent]
    residual[:, inconsistent[: residual.shape[1]]] = np.nan
    unexplained = misfit.misfits(fit, residual, features, history, settings.limited(history.physics))
    warnings += verdicts.contradictions(fit) + misfit.warnings(unexplained, history.physics)

    hours = float(fit.states.solved.sum() * fit.scans.step_h)
    risk_floor, failures = failure.failures(fit)
    warnings += failures
    grid = GridFit(posterior, unexplained, *_supply(fit, feeder=feeder), seen, hours, risk_floor)
    meters = verdicts.verdicts(fit, history.readings, inconsistent)
    return Examined(
        grid, {kind.name for kind in unknowns.kinds}, stack([tests, spans], TEST_COLUMNS), meters, tuple(warnings)
    )


def _entries(network: Network, unknowns: Unknowns, chosen: pd.DataFrame | None) -> Ints | None:
    if chosen is None:
        return None
    names = pd.MultiIndex.from_arrays([unknowns.names, network.lines.index[unknowns.line]])
    return np.flatnonzero(names.isin(pd.MultiIndex.from_frame(chosen[["kind", "id"]])))


def _supply(fit: Fit, *, feeder: bool) -> tuple[Ints, Floats]:
    """A feeder's reference buses whose voltage is read or seen to move, and what each held, less its setpoint."""
    scans, equations = fit.scans, fit.scans.equations
    if not feeder:
        return np.zeros(0, int), np.zeros((0, 0))
    sigma, metered = fit.noise.sigma[equations.inputs][equations.voltages], scans.metered[equations.voltages]
    buses = np.flatnonzero(scans.held & (metered | (sigma > 0)))
    held_pu = fit.states.state[fit.states.solved][:, equations.voltages][:, buses]
    # An estimate's variance is the true one plus what it keeps of its meter's noise. With no meter, all is real.
    removed = np.nan_to_num(statistics.spread(fit.left[:, equations.inputs][:, equations.voltages][:, buses]))
    kept = np.maximum(sigma[buses] ** 2 - removed**2, 0)
    variance = held_pu.var(axis=0)
    true_variance = np.where(metered[buses], np.maximum(variance - kept, 0), np.maximum(variance, sigma[buses] ** 2))
    level = held_pu.mean(axis=0)
    swings = (held_pu - level) * np.sqrt(true_variance / np.maximum(variance, 1e-300))
    return buses, level + swings - scans.network.buses["v_set_pu"].to_numpy(float)[buses]
