"""What all parameters of the power flow share: from a joint fit to tests, meter verdicts and misfit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.explanations import SMALL_ERROR, Explanations
from tcr.discovery.fit import Fit, fit_lines
from tcr.discovery.history import Readings, places
from tcr.discovery.joint import joint_fit, tested
from tcr.discovery.meters import meter_table
from tcr.discovery.misfit import Pattern, find_pattern, lone_meters, state_features
from tcr.discovery.problem import LinePhysics, Problem
from tcr.discovery.refits import fit_history
from tcr.discovery.results import METER_COLUMNS, Examination, Misfit, Residuals, stack
from tcr.discovery.reversals import posed
from tcr.grid.network import Network
from tcr.settings import Model, Physics, Settings

if TYPE_CHECKING:
    from tcr.ampacity.ratings import WeatherRatings

WIDESPREAD_SHARE = 0.2
BAD_INJECTION_SHARE = 0.25
BLUR_SHARE = 0.3
# Beyond this size an AC fit takes minutes, which a study that says linear has not asked for.
MOST_AC_LINES = 1000


class LineParameter(LinePhysics, ABC):
    """A `Kind` whose parameter is a column of the lines table. A subclass supplies the `LinePhysics`."""

    name: str
    meter: str
    model: Model | None

    @abstractmethod
    def own_residuals(self, network: Network, residuals: Residuals) -> tuple[Ints, Floats, Floats]: ...

    def residuals(
        self, network: Network, readings: dict[str, Readings], model: Model, physics: Physics
    ) -> dict[str, Floats]:
        if model != self.model or self.meter not in readings:
            return {}
        problem = posed(self, network, readings, physics)
        return problem.by_kind(problem.value - problem.predict(network)[0])

    def examine(
        self,
        network: Network,
        residuals: Residuals,
        weather: WeatherRatings | None,
        settings: Settings,
        chosen: Ints | None = None,
    ) -> Examination:
        problem, fit, explanations, warnings = fit_history(self, network, residuals.readings, residuals.physics, chosen)
        pattern, lone, bad_injections = _unexplained(problem, fit)
        if chosen is None and (better := _as_ac(problem, fit, pattern, lone)):
            problem, fit, explanations = better
            pattern, lone, bad_injections = _unexplained(problem, fit)

        rows = np.isfinite(fit.residual).any(axis=1)
        joint = joint_fit(self.column, fit, explanations, rows.sum())
        tests, joint, unplaced = tested(self.name, network, joint, fit, pattern.size * ~lone, settings)
        meters = _meters(problem, fit, residuals.readings, lone, bad_injections, joint.opened)
        if problem.physics != residuals.physics:
            # The repair will use the linear model, so all that the AC flow adds to it is misfit.
            fitted = problem.scaled(fit.ratio)
            ac, linear = (replace(problem, physics=name).predict(fitted, fit.operating)[0] for name in ("ac", "linear"))
            pattern = _pattern(problem, replace(fit, residual=fit.residual + ac - linear), bad_injections)
        misfit = _misfit(problem, pattern, (statistics.count(fit.residual) > 0) & ~lone)
        warnings += unplaced + _warnings(
            self.name, replace(problem, physics=residuals.physics), rows, joint.error, misfit
        )
        return Examination(
            tests, meters, rows.sum() * problem.step_h, joint, misfit, _blur(problem, fit), tuple(warnings)
        )


def _unexplained(problem: Problem, fit: Fit) -> tuple[Pattern, Bools, Bools]:
    """The misfit, and the meters and injection meters that are themselves to blame for theirs."""
    bad_injections, alive = _bad_injections(problem, fit), statistics.count(fit.residual) > 0
    pattern = _pattern(problem, fit, bad_injections)
    if (pattern.size[alive] > 0).sum() <= max(WIDESPREAD_SHARE * alive.sum(), 3):
        return pattern, _lone(problem, pattern, alive), bad_injections
    # Where the model is off all over, as it is without losses, no single meter can be shown to be.
    bad_injections = np.zeros_like(bad_injections)
    return _pattern(problem, fit, bad_injections), np.zeros_like(alive), bad_injections


def _as_ac(problem: Problem, fit: Fit, pattern: Pattern, lone: Bools) -> tuple[Problem, Fit, Explanations] | None:
    """The fit to the AC flow, if a study says linear but its meters plainly read that.

    In a mesh the difference shows as misfit. On a feeder the losses pass for a little more resistance in many lines.
    """
    misfits, feeder = (pattern.size[~lone] > 0).sum(), "voltage_pu" in problem.metered
    large = (abs(fit.ratio - 1) > 2 * SMALL_ERROR).sum()
    suspect = misfits > 0 or (feeder and _excuses(fit) >= large + 2)
    if problem.physics == "ac" or not suspect or len(problem.network.lines) > MOST_AC_LINES:
        return None
    problem = replace(problem, physics="ac")
    if np.isfinite(problem.predict(problem.network)[0]).mean() < 0.9:
        return None
    other, explanations = fit_lines(problem)
    pattern, lone, _ = _unexplained(problem, other)
    remaining = (pattern.size[~lone] > 0).sum()
    simpler = remaining <= misfits and _excuses(other) <= _excuses(fit) - 2
    return (problem, other, explanations) if simpler or remaining < misfits / 2 - 1 else None


def _excuses(fit: Fit) -> int:
    """How much a fit has to put down to wrong lines and, counting double, to noise in the injections."""
    return len(fit.selection.active) + 2 * bool(fit.noise.injection_sigma.any())


def _bad_injections(problem: Problem, fit: Fit) -> Bools:
    """Injection meters that the other meters contradict by a large share of what they read."""
    correction = np.nan_to_num(statistics.spread(np.where(problem.doubt == 0, fit.correction, np.nan)))
    size = np.sqrt(statistics.mean(problem.injected**2))
    usual = np.median(correction[size > 0]) if size.any() else 0.0
    return problem.injection_metered & (correction > BAD_INJECTION_SHARE * size) & (correction > 10 * usual)


def _pattern(problem: Problem, fit: Fit, bad_injections: Bools) -> Pattern:
    """A repair meets injections without meter noise but with every loss, so only guessed ones are corrected here."""
    known, guessed = np.isfinite(fit.residual), fit.correction * ((problem.doubt > 0) | bad_injections)
    # An interval in which many meters are off at once has a bad injection, which would pose as a state of its own.
    outliers = (known & (fit.noise.trust < 0.5)).sum(axis=1)
    rows = known.any(axis=1) & (outliers <= 3 + 4 * np.median(outliers[known.any(axis=1)]))
    residual = fit.residual - fit.model.of_injections(guessed) if guessed.any() else fit.residual
    stated = np.where(fit.noise.injection_sigma.any(), np.nan, problem.sigma)
    return find_pattern(
        residual[rows], state_features(fit.drivers[rows]), stated, np.maximum(0.3 * fit.noise.sigma, problem.resolution)
    )


def _lone(problem: Problem, pattern: Pattern, reading: Bools) -> Bools:
    alive = problem.by_kind(reading)
    sizes = problem.by_kind(np.hypot(pattern.size, pattern.scatter))
    return np.concatenate(
        [
            alive[name] & lone_meters(problem.network, name, positions, np.where(alive[name], sizes[name], np.inf))
            for name, positions in problem.metered.items()
        ]
    )


def _misfit(problem: Problem, pattern: Pattern, sound: Bools) -> dict[str, Misfit]:
    found, kinds, network = {}, problem.meter_kinds, problem.network
    for name, positions in problem.metered.items():
        mine = kinds == name
        off = mine & sound & ((pattern.size > 0) | (pattern.scatter > 0))
        if off.any():
            known = np.r_[positions[sound[mine]], network.references if name == "voltage_pu" else []]
            unmetered = np.setdiff1d(np.arange(len(places(network, name))), known)
            parts = (pattern.features, pattern.coefficients[:, off], pattern.scatter[off])
            found[name] = Misfit(positions[off[mine]], *parts, unmetered, int(sound[mine].sum()))
    return found


def _blur(problem: Problem, fit: Fit) -> dict[str, Floats]:
    """In an AC flow a wrong parameter also acts through voltages and losses, which the linear samples leave out.

    So once the model has a clear fault, each place may be off by a share of what its meter's mean can resolve.
    """
    if problem.physics != "ac" or not fit.selection.faults(fit.dispersion):
        return {}
    readings, blur = statistics.count(fit.residual), {}
    errors = problem.by_kind(np.where(readings > 0, fit.noise.sigma / np.sqrt(np.maximum(readings, 1)), np.nan))
    for name, error in errors.items():
        if np.isfinite(error).any():
            usual = np.nanmedian(error)
            blur[name] = np.full(len(places(problem.network, name)), BLUR_SHARE * usual)
            # A bad meter's noise says nothing of its line.
            blur[name][problem.metered[name]] = BLUR_SHARE * np.fmin(error, usual)
    return blur


def _meters(
    problem: Problem, fit: Fit, readings: dict[str, Readings], lone: Bools, bad_injections: Bools, opened: Ints
) -> pd.DataFrame:
    network, tables = problem.network, []
    sigma = problem.by_kind(np.where(statistics.count(fit.residual) > 0, fit.noise.sigma, np.nan))
    flipped, alone = problem.by_kind(fit.reversed), problem.by_kind(lone)
    for name, positions in problem.metered.items():
        # Zero is the right reading for a line that is open, or that the model expects to carry nothing.
        idle = np.zeros(len(positions), bool)
        if name == "flow_mw":
            idle = np.isin(positions, opened) | (statistics.median(abs(fit.drivers))[positions] < 1e-6)
        flags = {"ok": idle, "reversed": flipped[name], "inconsistent": alone[name]}
        tables.append(meter_table(network, name, readings[name], sigma[name], **flags))
    by_bus = np.zeros((3, len(problem.kind.injections), len(network.buses)))
    by_bus[:, :, network.others] = np.reshape(
        [fit.noise.injection_sigma, problem.turned, bad_injections], (3, by_bus.shape[1], -1)
    )
    for index, name in enumerate(problem.kind.injections):
        if name in readings:
            noise, is_turned, is_bad = by_bus[:, index, readings[name].positions]
            tables.append(
                meter_table(network, name, readings[name], noise, reversed=is_turned > 0, inconsistent=is_bad > 0)
            )
    return stack(tables, METER_COLUMNS)


def _warnings(name: str, problem: Problem, rows: Bools, error: Floats, misfit: dict[str, Misfit]) -> list[str]:
    warnings = []
    if diverged := int((np.isfinite(problem.value).any(axis=1) & ~rows).sum()):
        warnings.append(f"The AC power flow diverged in {diverged} of {len(rows)} past intervals, which are left out.")
    if not (error < 0.5).any() and problem.doubt.any():
        warnings.append(f"The readings are too few to test any {name}. Check that the buses' injections are metered.")
    for meter, found in misfit.items():
        largest = np.sqrt((found.coefficients**2).sum(axis=0) + found.scatter**2).max()
        cure = 'If the meters read an AC flow, set physics = "ac".' if problem.physics == "linear" else ""
        warnings.append(
            f"The model misfits {len(found.positions)} of {found.metered} {meter} meters, by up to {largest:.3g} "
            f"{'MW' if meter == 'flow_mw' else 'pu'} rms, in a way that no {name} explains. "
            f"Margins are widened to cover it. {cure}".strip()
        )
    return warnings
