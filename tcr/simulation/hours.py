"""Choose a simulation's test hours: stressed, yet within the oracle's power to repair."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.certificate.batch import repair_hours
from tcr.errors import InputError, Problem
from tcr.model.belief import Belief
from tcr.model.case import Case
from tcr.model.certificates import Certificates
from tcr.model.study import Study
from tcr.simulation.operation import Operation
from tcr.simulation.plant import breaks_a_limit
from tcr.simulation.scenario import Simulation, Truth

CERTIFIED = ("unchanged", "repaired")


class NoTestHoursError(InputError):
    """A simulation's faults left no hour that is both stressed and repairable."""


def certify(study: Study, belief: Belief, operation: Operation) -> Certificates:
    """The study's own repair, for other hours or on another belief."""
    network = study.network
    case = Case(network, study.model, study.physics, settings=study.settings, **study.tables_for("case"))
    candidates, loads = operation.candidates(network), operation.loads(network)
    return repair_hours(case, belief, candidates, loads, timezone=study.timezone)


def with_test_hours(study: Study, truth: Truth, pool: Operation, count: int, credit: str) -> Simulation:
    """Give the study the first `count` hours of `pool` that the oracle can repair, or all if there are fewer.

    An hour that the oracle certifies is kept even if it is truly unsafe, so that a fault of the repair shows.
    """
    kept, repairs, tried = np.zeros(0, int), [], 0
    while len(kept) < count and tried < len(pool.times):
        hours = np.arange(tried, min(tried + max(count - len(kept), tried // 4), len(pool.times)))
        batch, tried = pool.take(hours), tried + len(hours)
        repairs.append(certify(truth.told_to(study), truth.belief(), batch))
        kept = np.r_[kept, hours[repairs[-1].decisions["status"].isin(CERTIFIED).to_numpy()]][:count]
    if not len(kept):
        what = "no simulated hour is both stressed and repairable"
        raise NoTestHoursError(Problem(study.name, "", what, "Try another seed, fewer faults or another network."))
    tested = pool.take(kept)
    study = replace(study, candidates=tested.candidates(study.network), loads=tested.loads(study.network))
    if truth.rating_mw is not None:
        truth = replace(truth, rating_mw=truth.rating_mw.loc[tested.times])
    setpoints = _rows_at([repair.setpoints for repair in repairs], tested.times)
    actions = _rows_at([repair.actions for repair in repairs], tested.times)
    return Simulation(study, truth, setpoints, credit, actions)


def stressed(study: Study, truth: Truth, pool: Operation) -> Operation:
    """The hours whose candidate breaks a limit of the nominal model, or of `truth`, taken linear if in MW."""
    plain = replace(truth, physics="linear") if truth.limit == "mw" else truth
    nominal = Truth.claimed_by(study)
    return pool.take(breaks_a_limit(nominal, study.model, pool) | breaks_a_limit(plain, study.model, pool))


def _rows_at(tables: list[pd.DataFrame], times: pd.DatetimeIndex) -> pd.DataFrame:
    table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
    return table[table["time"].isin(times)].reset_index(drop=True)
