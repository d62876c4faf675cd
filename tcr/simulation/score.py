"""Judge setpoints and findings against the truth. Flows and costs are recomputed, never taken from a certificate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tcr.arrays import Floats
from tcr.model.contingency import resolve
from tcr.model.spans import follows
from tcr.model.study import Study
from tcr.simulation.market import bid_costs, energy_excess_mwh
from tcr.simulation.operation import Operation
from tcr.simulation.plant import TOLERANCE, excess
from tcr.simulation.scenario import Truth


@dataclass(frozen=True)
class FindingsScore:
    faults: int
    found: int
    false_findings: int

    @property
    def f1(self) -> float:
        """1 for a sound model that is left alone."""
        named = self.faults + self.found + self.false_findings
        return 2 * self.found / named if named else 1.0

    @property
    def false_share(self) -> float:
        """Its mean over many histories is the false discovery rate."""
        return self.false_findings / max(self.found + self.false_findings, 1)


def score_findings(truth: Truth, findings: pd.DataFrame) -> FindingsScore:
    discovered = findings[findings["discovered"].astype(bool)]
    named = set(zip(discovered["kind"], discovered["id"], strict=True))
    return FindingsScore(len(truth.faults), len(named & truth.faults), len(named - truth.faults))


def score_hours(
    study: Study, truth: Truth, setpoints: pd.DataFrame, actions: pd.DataFrame | None = None
) -> pd.DataFrame:
    """By time: `feasible` on the true grid, the `cost` of the moves, and `violation` summed over limits (MW or pu).

    A feasible hour also has all its setpoints and `actions` within their bounds and, in transmission, meets the load.
    """
    units, candidate = study.network.units, Operation.of(study)
    run = candidate.with_setpoints(study.network, setpoints, actions)
    moved_mw = run.p_mw - candidate.p_mw
    cost = moved_mw.clip(min=0) @ units["cost_up"].to_numpy() - moved_mw.clip(max=0) @ units["cost_down"].to_numpy()
    outside = [run.p_mw - run.p_max_mw, units["p_min_mw"].to_numpy() - run.p_mw]
    outside.append(energy_excess_mwh(study.network, run.p_mw))
    if study.bids is not None:
        cost, beyond_steps_mw = bid_costs(study, moved_mw)
        outside.append(beyond_steps_mw)
    if study.model == "dc":
        action_cost, outside_ranges = _remedies(study, run)
        switching_cost, unlisted = _switching(study, run)
        cost = cost + action_cost + switching_cost
        outside.append(unlisted)
        imbalance_mw = run.injections(study.network)[0].sum(axis=1, keepdims=True)
        outside += [abs(imbalance_mw), *outside_ranges, *_curative_excess(study, run)]
    else:
        cost = cost + abs(run.q_mvar - candidate.q_mvar) @ units["cost_q"].to_numpy()
        outside += [run.q_mvar - units["q_max_mvar"].to_numpy(), units["q_min_mvar"].to_numpy() - run.q_mvar]
    broken = excess(truth, study.model, run)
    feasible = (broken <= TOLERANCE[study.model]).all(axis=1) & (np.hstack(outside) <= TOLERANCE["dc"]).all(axis=1)
    return pd.DataFrame({"feasible": feasible, "cost": cost, "violation": broken.sum(axis=1)}, index=run.times)


def _remedies(study: Study, run: Operation) -> tuple[Floats, list[Floats]]:
    """What each hour's shifters and links cost, and how far each lies outside its range or off its taps."""
    network, cost, outside = study.network, np.zeros(len(run.times)), []
    remedies = (
        (study.shifters, "line", "deg", network.lines["shift_deg"], run.shift_deg(network)),
        (study.links, "link", "mw", network.links["p_mw"], run.link_mw(network)),
    )
    for table, key, unit, before, values in remedies:
        moved = values - before.to_numpy(float)
        listed = np.zeros(0, int) if table is None else before.index.get_indexer(table[key])
        outside.append(abs(np.delete(moved, listed, axis=1)))
        if table is not None:
            least, most, price, step = table.reindex(
                columns=[f"min_{unit}", f"max_{unit}", "cost", "step_deg"]
            ).T.values
            value, move = values[:, listed], moved[:, listed]
            off_taps = np.nan_to_num(abs(move - step * np.round(move / step)))
            outside += [value - most, least - value, off_taps]
            cost += abs(move) @ price
    return cost, outside


def _switching(study: Study, run: Operation) -> tuple[Floats, Floats]:
    """What each hour's operations cost, and how many of its switched lines are unlisted or too many."""
    lines = study.network.lines.index
    is_switched = ~np.isnan(run.acted("in_service", lines, np.full(len(lines), np.nan)))
    price = np.full(len(lines), np.nan)
    if study.switches is not None:
        price[lines.get_indexer(study.switches["line"])] = study.switches["cost"]
    # A day that does not follow another begins as scheduled.
    days = run.times.tz_convert(study.timezone).normalize()
    is_carried = follows(run.times, 1.0) | days.duplicated()
    was_switched = np.roll(is_switched, 1, axis=0) & is_carried[:, None]
    too_many = is_switched.sum(axis=1) - study.settings.max_switched
    return (is_switched ^ was_switched) @ np.nan_to_num(price), np.c_[is_switched @ np.isnan(price), too_many]


def _curative_excess(study: Study, run: Operation) -> Iterator[Floats]:
    """How far the moves after each outage exceed what a unit may do, or fail to add up to zero."""
    units = study.network.units
    for contingency in resolve(study.network, study.contingencies):
        cured_mw = run.acted("p_mw", units.index, run.p_mw, contingency.name)
        moved_mw = cured_mw - run.p_mw
        yield abs(moved_mw) - units["curative_mw"].to_numpy(float)
        yield np.maximum(cured_mw - run.p_max_mw, units["p_min_mw"].to_numpy(float) - cured_mw)
        yield abs(moved_mw.sum(axis=1, keepdims=True))
