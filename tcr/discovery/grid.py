"""Examining the meters of flow and voltage: from one fit to tests, verdicts, misfit and warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.discovery import devices, failure, findings, misfit, setpoints, spans, verdicts
from tcr.discovery.estimator.delays import delay_warnings
from tcr.discovery.estimator.estimate import estimate, with_buses_reversed
from tcr.discovery.estimator.fit import Start
from tcr.discovery.estimator.prior import FAULT_SIZE
from tcr.discovery.estimator.scans import Scans, scans_of
from tcr.discovery.estimator.unknowns import Unknowns, testable
from tcr.discovery.results import TEST_COLUMNS, GridFit, Residuals, stack
from tcr.discovery.solved import SOLVED_FLOWS, are_solved_flows
from tcr.model.network import Network
from tcr.model.settings import Physics, Settings


class Examined(NamedTuple):
    """`fit` is None if no meter tests any parameter. `kinds` names the kinds that were tested."""

    fit: GridFit | None = None
    kinds: frozenset[str] = frozenset()
    tests: pd.DataFrame | None = None
    meters: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()


def examine_grid(network: Network, residuals: Residuals, settings: Settings, chosen: pd.DataFrame | None) -> Examined:
    """With `chosen` (`kind` and `id`), exactly those parameters are fitted."""
    history = residuals.history
    if not residuals.nominal.keys() - {"rating_mw"}:
        return Examined()

    def scans_under(physics: Physics) -> Scans:
        scans = scans_of(network, history, physics)
        assert scans is not None
        return with_buses_reversed(scans, residuals.reversed_buses)

    scans = scans_under(history.physics)
    unknowns = Unknowns.of(scans, testable(network, history))
    start = Start.nominal(scans, unknowns, _entries(network, unknowns, chosen)) if unknowns.is_common.any() else None
    if start is None:
        return Examined()
    warnings = []
    if diverged := len(scans) - len(start.scans):
        warnings.append(f"The AC power flow diverged in {diverged} of {len(scans)} past intervals, which are left out.")
    del scans

    may_be_ac = history.physics == "linear" and chosen is None
    estimated = estimate(start, in_ac=(lambda: scans_under("ac")) if may_be_ac else None)
    fit, posterior = estimated.fit, estimated.posterior
    if chosen is None and are_solved_flows(network, history, start.scans, fit):
        return Examined(warnings=(SOLVED_FLOWS,))

    tests, unplaced = findings.parameter_tests(estimated, settings)
    moved, said_of_devices = devices.device_findings(fit)
    rewired = spans.topology_findings(fit)
    warnings += said_of_devices + rewired.warnings + unplaced + delay_warnings(fit)
    if not (posterior.variance < FAULT_SIZE**2).any() and fit.scans.guess_sigma.any():
        warnings.append(
            f"The readings are too few to test any {unknowns.parameters[0].name}. "
            "Check that the buses' injections are metered."
        )

    residual = misfit.prediction_residuals(fit, with_gains=not estimated.doubts_gains)
    is_refuted = verdicts.refuted_meters(fit, residual)
    residual[:, is_refuted] = np.nan
    unexplained = misfit.misfits(fit, residual, settings.limited(history.physics))
    risk_floor, failures = failure.failures(fit)
    warnings += verdicts.contradictions(fit) + misfit.warnings(unexplained, history.physics) + failures

    supply = setpoints.held_voltages(fit)
    grid = GridFit(
        posterior,
        unexplained,
        *supply,
        seen=rewired.seen,
        hours=float(fit.states.solved.sum() * fit.scans.step_h),
        risk_floor=risk_floor,
        devices=devices.device_history(fit, supply),
        splits=rewired.splits,
    )
    return Examined(
        grid,
        kinds=frozenset(parameter.name for parameter in unknowns.parameters),
        tests=stack([tests, moved, rewired.tests], TEST_COLUMNS),
        meters=verdicts.verdicts(fit, is_refuted),
        warnings=tuple(warnings),
    )


def _entries(network: Network, unknowns: Unknowns, chosen: pd.DataFrame | None) -> Ints | None:
    if chosen is None:
        return None
    names = findings.names_of(network, unknowns, np.flatnonzero(unknowns.is_parameter))
    return np.flatnonzero(pd.MultiIndex.from_frame(names).isin(pd.MultiIndex.from_frame(chosen[["kind", "id"]])))
