"""What all parameters of the power flow share: from a joint fit to tests, meter verdicts and misfit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.changes import recent_change
from tcr.discovery.fit import Fit, fit_lines, moved, to_coordinate
from tcr.discovery.history import Readings, places
from tcr.discovery.meters import listed, meter_table
from tcr.discovery.misfit import Pattern, find_pattern, lone_meters, state_features
from tcr.discovery.problem import LinePhysics, Problem
from tcr.discovery.results import METER_COLUMNS, Examination, JointFit, Misfit, Residuals, stack
from tcr.grid.network import Network
from tcr.settings import Model, Physics, Settings

if TYPE_CHECKING:
    from tcr.ampacity.ratings import WeatherRatings

OPEN_NOTE = "open: the model has this line closed, but the flows show it out of service"
OPEN_RATIO = 10.0
BAD_INJECTION_SHARE = 0.25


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
        problem = Problem.of(self, network, readings, physics)
        return problem.by_kind(problem.value - problem.predict(network)[0])

    def examine(
        self,
        network: Network,
        residuals: Residuals,
        weather: WeatherRatings | None,
        settings: Settings,
        chosen: Ints | None = None,
    ) -> Examination:
        problem, warnings = Problem.of(self, network, residuals.readings, residuals.physics), []
        fit = fit_lines(problem, chosen)
        if chosen is None and (row := recent_change(fit.left / fit.noise.sigma, meters=2)):
            warnings.append(
                f"The meters show a change in the grid at {problem.times[row]:%Y-%m-%d %H:%M} UTC. "
                f"Each {self.name} is fitted to the readings since then alone."
            )
            problem = problem.since(row)
            fit = fit_lines(problem)

        rows = np.isfinite(fit.residual).any(axis=1)
        bad_injections = _bad_injections(problem, fit)
        # A repair meets injections without meter noise but with every loss, so only guesses are corrected here.
        guessed = fit.correction * ((problem.doubt > 0) | bad_injections)
        residual = (fit.residual - fit.model.of_injections(guessed) if guessed.any() else fit.residual)[rows]
        stated = np.where(fit.noise.injection_sigma.any(), np.nan, problem.sigma)
        pattern = find_pattern(residual, state_features(fit.drivers[rows]), stated, problem.resolution)
        lone = _lone(problem, pattern, residual)
        misfit = _misfit(problem, pattern, ~lone & (statistics.count(residual) > 0))
        joint = _joint(problem, fit, rows.sum())
        tests = _tests(self.name, network, joint, _systematic(fit, pattern.size * ~lone), fit, settings.min_effect)
        meters = _meters(problem, fit, residuals.readings, lone, bad_injections, joint.opened)
        warnings += _warnings(self.name, problem, fit, rows, misfit)
        return Examination(tests, meters, rows.sum() * problem.step_h, joint, misfit, tuple(warnings))


def _joint(problem: Problem, fit: Fit, rows: int) -> JointFit:
    selection, active = fit.selection, fit.selection.active
    dispersion = fit.dispersion * float(statistics.small_sample_factor(rows)) ** 2
    seen = selection.precision > 0
    estimate = np.divide(selection.score, selection.precision, out=np.zeros(len(seen)), where=seen)
    error = np.sqrt(np.divide(dispersion, selection.precision, out=np.full(len(seen), np.inf), where=seen))
    estimate[active], error[active] = fit.step[active], np.sqrt(dispersion * selection.covariance.diagonal())
    ratio, relief = np.ones(len(seen)), np.zeros(len(seen))
    ratio[active], relief[active] = fit.ratio[active], fit.relief[active]
    # Open: the history rules out any plausible value, and leaves the line next to none of the flow it would carry.
    lowest, highest = (moved(ratio[active], (estimate + side * error)[active], relief[active]) for side in (-3, 4))
    opened = active[(lowest > OPEN_RATIO / 2) & (highest > OPEN_RATIO**2 / 2) & (relief[active] > 0)]
    covariance, twins = dispersion * selection.covariance, selection.twins(dispersion)
    column = problem.kind.column
    return JointFit(column, ratio, relief, estimate, error, active, covariance, selection.coupling, twins, opened)


def _systematic(fit: Fit, misfit: Floats) -> Floats:
    """The factor on each line's error once misfit is counted, which unlike noise does not average out over time."""
    lines, factor = np.flatnonzero(fit.information.diagonal > 0), np.ones(fit.model.lines)
    if not misfit.any():
        return factor
    share, active = np.minimum(misfit / fit.noise.sigma, 1) ** 2, fit.selection.active
    leverage = (fit.model.columns(active) / fit.noise.sigma) ** 2
    factor[lines] = share.mean()
    factor[active] = np.maximum(leverage @ share / np.maximum(leverage.sum(axis=1), 1e-300), share.mean())
    return np.sqrt(1 + len(fit.left) * factor / fit.dispersion)


def _tests(name: str, network: Network, joint: JointFit, widen: Floats, fit: Fit, min_effect: float) -> pd.DataFrame:
    low, high = (to_coordinate((1 + side * min_effect) / joint.ratio - 1, joint.relief) for side in (-1, 1))
    error, ids = joint.error * widen, network.lines.index
    nominal, ratio = network.lines[joint.column].to_numpy(float), moved(joint.ratio, joint.estimate, joint.relief)
    # The error is scaled as the distance from nominal is, so that SURE sees the same signal to noise as the test.
    distance = joint.estimate - to_coordinate(1 / joint.ratio - 1, joint.relief)
    slope = np.divide(ratio - 1, distance, out=np.ones(len(ids)), where=(joint.ratio != 1) & (distance != 0))
    with np.errstate(invalid="ignore"):
        table = pd.DataFrame(
            {
                "kind": name,
                "id": ids,
                "p_value": statistics.beyond(joint.estimate - (low + high) / 2, error, abs(high - low) / 2),
                "nominal": nominal,
                "estimate": nominal * ratio,
                "error": np.where(np.isfinite(error), abs(nominal * slope) * error, np.inf),
                "note": "",
            }
        )
    for line, twins in joint.twins.groupby("of")["line"]:
        table.loc[line, "note"] = f"cannot be told apart from line {listed(list(ids[twins]))}"
        table.loc[twins, "note"] = f"cannot be told apart from line {ids[line]}"
    table.loc[joint.opened, "note"] = [f"{OPEN_NOTE}; {note}".rstrip("; ") for note in table["note"][joint.opened]]
    tested = fit.information.diagonal > 1e-2
    tested[joint.active] = True
    return table[tested & network.live & (nominal != 0)]


def _bad_injections(problem: Problem, fit: Fit) -> Bools:
    """Injection meters that the other meters contradict by a large share of what they read."""
    correction = np.nan_to_num(statistics.spread(np.where(problem.doubt == 0, fit.correction, np.nan)))
    size = np.sqrt(statistics.mean(problem.injected**2))
    usual = np.median(correction[size > 0]) if size.any() else 0.0
    return problem.injection_metered & (correction > BAD_INJECTION_SHARE * size) & (correction > 10 * usual)


def _lone(problem: Problem, pattern: Pattern, residual: Floats) -> Bools:
    alive = problem.by_kind(statistics.count(residual) > 0)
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
    turned = bad_injections & _reversed_injections(problem, fit)
    by_bus = np.zeros((3, len(problem.kind.injections), len(network.buses)))
    by_bus[:, :, network.others] = np.reshape(
        [fit.noise.injection_sigma, turned, bad_injections], (3, by_bus.shape[1], -1)
    )
    for index, name in enumerate(problem.kind.injections):
        if name in readings:
            noise, is_turned, is_bad = by_bus[:, index, readings[name].positions]
            tables.append(
                meter_table(network, name, readings[name], noise, reversed=is_turned > 0, inconsistent=is_bad > 0)
            )
    return stack(tables, METER_COLUMNS)


def _reversed_injections(problem: Problem, fit: Fit) -> Bools:
    return statistics.median(abs(2 * problem.injected + fit.correction)) < 0.25 * statistics.median(abs(fit.correction))


def _warnings(name: str, problem: Problem, fit: Fit, rows: Bools, misfit: dict[str, Misfit]) -> list[str]:
    warnings = []
    if diverged := int((np.isfinite(problem.value).any(axis=1) & ~rows).sum()):
        warnings.append(f"The AC power flow diverged in {diverged} of {len(rows)} past intervals, which are left out.")
    for meter, found in misfit.items():
        largest = np.sqrt((found.coefficients**2).sum(axis=0) + found.scatter**2).max()
        cure = 'If the meters read an AC flow, set physics = "ac".' if problem.physics == "linear" else ""
        warnings.append(
            f"The model misfits {len(found.positions)} of {found.metered} {meter} meters, by up to {largest:.3g} "
            f"{'MW' if meter == 'flow_mw' else 'pu'} rms, in a way that no {name} explains. "
            f"Margins are widened to cover it. {cure}".strip()
        )
    return warnings
