"""Simulate one study, run methods on it and score them on its truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import thread_time
from typing import TypeVar

import numpy as np
import pandas as pd

from tcr.calibration.ablations import ABLATIONS, calibrate_ablated
from tcr.calibration.calibrate import calibrate, calibrate_model, study_residuals
from tcr.discovery.discover import PAPER_METHODS, discover
from tcr.discovery.results import Discovery
from tcr.model.belief import Belief
from tcr.model.settings import Settings
from tcr.model.study import Study
from tcr.simulation.evaluation.plan import Run, Trial
from tcr.simulation.evaluation.tasks import KINDS
from tcr.simulation.hours import CERTIFIED, NoTestHoursError, certify
from tcr.simulation.networks import PGLIB_PREFIX
from tcr.simulation.operation import Operation
from tcr.simulation.score import score_findings, score_hours
from tcr.threads import single_threaded

Result = TypeVar("Result")
Scores = tuple[pd.DataFrame, pd.DataFrame]

TESTING_NOTHING = ("naive", "robust", "chance-quantile")


@dataclass(frozen=True, eq=False)
class _Outcome:
    hours: pd.DataFrame
    findings: pd.DataFrame | None
    calibration_s: float
    repair_s: float


def run_trial(trial: Trial) -> Scores:
    """A row for each of the trial's runs, and a row for each hour of each, joined by `run`."""
    with single_threaded():
        bench = _Bench(trial)
        outcomes = [bench.outcome(run) for run in trial.runs]
        runs = [bench.describe(run, outcome) for run, outcome in zip(trial.runs, outcomes, strict=True)]
    hours = pd.concat([outcome.hours for outcome in outcomes], keys=range(len(runs)), names=["run", "time"])
    return pd.DataFrame(runs).rename_axis("run").reset_index(), hours.reset_index()


def run_trials(trials: list[Trial]) -> list[Scores | None]:
    """None for a study in which not even the oracle can repair an hour: it says nothing of any method."""
    scores: list[Scores | None] = []
    for trial in trials:
        try:
            scores.append(run_trial(trial))
        except NoTestHoursError:
            scores.append(None)
    return scores


class _Bench:
    """One simulated study. Parts of the evaluation that ask for the same run share it."""

    def __init__(self, trial: Trial) -> None:
        simulation = KINDS[trial.task].simulate(trial.network, trial.scenario, trial.weather)
        self._trial, self._study, self._truth = trial, simulation.study, simulation.truth
        self._candidates = Operation.of(self._study)
        self._oracle = score_hours(self._study, self._truth, simulation.oracle, simulation.oracle_actions)
        self._residuals = _timed(study_residuals, self._study)
        self._discoveries: dict[tuple[str, float], tuple[Discovery, float]] = {}
        self._outcomes: dict[tuple[str, str, Settings], _Outcome] = {}

    def outcome(self, run: Run) -> _Outcome:
        key = (run.method, run.ablation, run.settings(self._study.settings))
        if key not in self._outcomes:
            self._outcomes[key] = self._run(*key)
        return self._outcomes[key]

    def describe(self, run: Run, outcome: _Outcome) -> dict[str, object]:
        trial, hours, naive = self._trial, outcome.hours, self.outcome(Run(run.part, "naive")).hours
        found = None if outcome.findings is None else score_findings(self._truth, outcome.findings)
        certified = hours["status"].isin(CERTIFIED)
        unsafe = certified & ~hours["feasible"]
        return {
            **{"task": trial.task, "variant": trial.scenario.variant},
            **{"network": trial.network.removeprefix(PGLIB_PREFIX), "seed": trial.scenario.seed, **vars(run)},
            "hours": len(hours),
            "feasible_pct": 100 * hours["feasible"].mean(),
            "certified_hours": certified.sum(),
            "unsafe_certified_hours": unsafe.sum(),
            "certified_days": hours.index[certified].normalize().nunique(),
            "unsafe_days": hours.index[unsafe].normalize().nunique(),
            "cost": hours["cost"].sum(),
            "oracle_cost": self._oracle["cost"].sum(),
            "naive_cost": naive["cost"].sum(),
            "violation_avoided": (naive["violation"] - hours["violation"]).mean(),
            "stated_risk": hours["risk"].mean(),
            "short_of_margin_pct": 100 * hours["status"].isin(["reduced_margin", "infeasible"]).mean(),
            "faults": len(self._truth.faults),
            "findings": found.found + found.false_findings if found else np.nan,
            "f1": found.f1 if found else np.nan,
            "false_share": found.false_share if found else np.nan,
            "calibration_s": outcome.calibration_s,
            "repair_ms_per_hour": 1000 * outcome.repair_s / len(hours),
        }

    def _run(self, method: str, ablation: str, settings: Settings) -> _Outcome:
        study, start, calibration_s = replace(self._study, settings=settings), self._candidates, 0.0
        if method == "oracle" and self._truth.plant is not None:
            # No one repair knows such a plant. Its oracle tried setpoints on it until they were safe.
            return _Outcome(self._oracle.assign(status="repaired", risk=np.nan), None, 0.0, 0.0)
        if method == "oracle":
            study, belief, findings = self._truth.told_to(study), self._truth.belief(), None
        elif method == "nominal-opf":
            # Raising every unit from its minimum at the least cost is the optimal power flow.
            lowest_mw = np.broadcast_to(study.network.units["p_min_mw"].to_numpy(float), start.p_mw.shape)
            belief, findings, start = Belief.trusting(study.network), None, replace(start, p_mw=lowest_mw)
        else:
            belief, findings, calibration_s = self._calibrate(study, ablation)
        certificates, repair_s = _timed(certify, study, belief, start)
        decisions = certificates.decisions.set_index("time")[["status", "risk"]].astype({"status": str, "risk": float})
        hours = score_hours(study, self._truth, certificates.setpoints, certificates.actions).join(decisions)
        return _Outcome(hours, None if method in TESTING_NOTHING else findings, calibration_s, repair_s)

    def _calibrate(self, study: Study, ablation: str) -> tuple[Belief, pd.DataFrame, float]:
        """With the seconds it took, counting in full the stages that other runs share."""
        if ablation == "no-margin" and study.settings.method == "paper":
            study = replace(study, settings=study.settings.model_copy(update={"method": "tcr0"}))
        network, settings, shared_s = study.network, study.settings, 0.0
        (weather, residuals), residuals_s = self._residuals
        if ablation in ABLATIONS:
            calibration, own_s = _timed(calibrate_ablated, study, ablation)
        elif not KINDS[self._trial.task].of_the_paper:
            calibration, own_s = _timed(calibrate, study)
        else:
            key = ("paper" if settings.method in PAPER_METHODS else settings.method, settings.fdr)
            if key not in self._discoveries:
                self._discoveries[key] = _timed(discover, network, residuals, weather, settings)
            discovery, discovery_s = self._discoveries[key]
            calibration, own_s = _timed(calibrate_model, network, residuals, discovery, weather, settings)
            shared_s = residuals_s + discovery_s
        belief, belief_s = _timed(calibration.belief, weather)
        belief = replace(belief, samples=None) if ablation == "no-margin" else belief
        return belief, calibration.findings, shared_s + own_s + belief_s


def _timed(function: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """With this thread's CPU time, which neither a busy machine nor a Dask worker's other threads inflate."""
    began = thread_time()
    return function(*arguments), thread_time() - began
