"""Works out again how each hour's `forecast_error_cost` is split among the forecasts.

A forecast's score is the sum, over the priced rows, of the price times the mean of what it adds to the row's worst
samples. Those are the share `risk` of them in which all forecasts together load the row most. No score is below zero,
and an interval with several networks adds up theirs. The causes are the buses' loads and then the units' outputs.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.model.schedule import positions
from tcr.verifier.axes import PRICE
from tcr.verifier.errors.forecasts import by_missing_mw, missing_mw
from tcr.verifier.errors.source import HourSamples
from tcr.verifier.grouping import groups, keys, marked, no_positions, sum_by
from tcr.verifier.security import VariantFlows
from tcr.verifier.task import Task
from tcr.verifier.tolerances import DROPPED, SAME_SUMS, SAMPLE_SHARE, differs
from tcr.verifier.verdict import Verdict


class ForecastScores:
    """For each hour that has any: the least and the most score of each cause that rounding allows."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._n_cause = task.n_bus + task.n_unit
        self._range: dict[int, Annotated[Floats, "2 n_cause"]] = {}

    def add(self, solved: VariantFlows, known: HourSamples) -> None:
        figures, repair = solved.flows.figures, solved.flows.repair
        rows, risk = repair.rows, self._task.case.settings.risk
        price = repair.duals[PRICE] / figures.level_per_unit
        priced = np.flatnonzero(figures.applies & (price > DROPPED) & np.isin(rows.pair, solved.pairs))
        found: dict[int, Floats] = {}
        for contingency, some in groups(rows.contingency[priced]):
            own, situation = priced[some], solved.situation(contingency)
            limits, limit_of_row = np.unique(rows.element[own], return_inverse=True)
            by_cause = by_missing_mw(situation.grid, situation.sensitivities(limits))
            for row, limit in zip(own.tolist(), limit_of_row, strict=True):
                hour = int(np.searchsorted(solved.pairs, rows.pair[row]))
                causes, samples_mw = missing_mw(known, solved, hour)
                sensitivity = rows.side[row] * by_cause[limit, causes]
                mean, doubt = _mean_in_worst_samples(sensitivity, samples_mw, risk)
                scores = found.setdefault(rows.hour[row], np.zeros((2, self._n_cause)))
                scores[:, causes] += price[row] * np.array([mean - doubt, mean + doubt])
        for hour, scores in found.items():
            self._range[hour] = self._range.get(hour, 0.0) + np.maximum(scores, 0.0)

    def check(self, shares: pd.DataFrame, whole_cost: Annotated[Floats, "n_hour"], verdict: Verdict) -> None:
        task, network = self._task, self._task.case.network
        hour, cause = task.hours_of(shares), self._causes(shares)
        cost = shares["cost"].to_numpy(float)
        has_sign_of_whole = cost * whole_cost[hour] > 0
        is_stray = (cause < 0) | keys(hour, cause).duplicated() | ~has_sign_of_whole
        what = "it has no such share, or stands more than once"
        verdict.rows(is_stray, hour, lambda row: f"forecast of {shares['id'].iloc[row]}", what)
        is_uneven = marked(hour, task.n_hour) & differs(sum_by(hour, cost, task.n_hour), whole_cost)
        verdict.hours(is_uneven, "the forecasts' shares do not add up to the forecast_error_cost")

        names = [f"forecast of the load at bus {name}" for name in network.buses.index]
        names += [f"forecast of unit {name}" for name in network.units.index]
        rows_of_hour = dict(groups(np.where(is_stray, -1, hour)))
        for each in np.flatnonzero(whole_cost).tolist():
            own = rows_of_hour.get(each, no_positions())
            share = np.zeros(self._n_cause)
            share[cause[own]] = cost[own] / whole_cost[each]
            least, most = self._range.get(each, np.zeros((2, self._n_cause)))
            is_too_small = (share + SAME_SUMS) * most.sum() < least
            is_too_large = (share - SAME_SUMS) * least.sum() > most
            is_blameless = (share > 0) & (most == 0)
            is_wrong = is_too_small | is_too_large | is_blameless
            what = "its share is not what it adds to the worst samples"
            verdict.rows(is_wrong, np.full(self._n_cause, each), names.__getitem__, what)

    def _causes(self, shares: pd.DataFrame) -> Annotated[Ints, "n_row"]:
        network = self._task.case.network
        bus = positions(shares["id"], network.buses.index)
        unit = positions(shares["id"], network.units.index)
        is_load = (shares["kind"] == "load_mw").to_numpy()
        is_output = (shares["kind"] == "available_mw").to_numpy() & (unit >= 0)
        return np.select([is_load, is_output], [bus, self._task.n_bus + unit], -1)


def _mean_in_worst_samples(
    sensitivity: Annotated[Floats, "n_uncertain"], samples_mw: Annotated[Floats, "n_uncertain n_sample"], risk: float
) -> tuple[Floats, Floats]:
    """The mean of what each cause adds to a row's worst samples, and how far a right calculation may differ.

    A sample within rounding of the last place may have counted or not.
    """
    added = sensitivity[:, None] * samples_mw
    # Even a small sensitivity may be the difference of two terms as large as the largest, or as a whole MW.
    rounding = SAMPLE_SHARE * abs(sensitivity).max(initial=1.0) * abs(samples_mw).max(axis=1)
    total, total_rounding = added.sum(axis=0), rounding.sum()
    beyond_last_place = total - np.quantile(total, 1 - risk)
    may_count = beyond_last_place >= -total_rounding
    surely_counts = beyond_last_place > total_rounding
    mean = added[:, may_count].mean(axis=1)
    of_doubtful = abs(added[:, may_count & ~surely_counts] - mean[:, None]).sum(axis=1)
    return mean, rounding + of_doubtful / max(np.count_nonzero(surely_counts), 1)
