"""What can be said of the other two repairs' costs in version 1, which stored neither their moves nor their prices."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats
from tcr.verifier.checks.feasibility import Violations
from tcr.verifier.flows import RepairFlows
from tcr.verifier.grouping import keys, sum_by
from tcr.verifier.tolerances import EASED, SOLVER, TOLERANCE, differs
from tcr.verifier.verdict import Verdict


class BeforeAndAfter(NamedTuple):
    """The flows of the candidate and of the setpoints, on one model."""

    candidate: RepairFlows
    repaired: RepairFlows


def bracket_other_costs(
    decisions: pd.DataFrame, calibrated: BeforeAndAfter, nominal: BeforeAndAfter, verdict: Verdict
) -> None:
    task = calibrated.repaired.task
    cost = decisions["cost"].to_numpy(float)
    error_cost = decisions["model_error_cost"].to_numpy(float)
    nominal_cost = decisions["nominal_cost"].to_numpy(float)
    are_positive = (nominal_cost >= 0) & (cost - error_cost >= -SOLVER)
    verdict.hours(~are_positive, "a repair is said to cost less than nothing")
    verdict.skip("how the cost splits into congestion and model error, and nominal_cost: version 1 stores no proofs")
    verdict.skip("planned failures, which version 1 did not store: its risk is only held to the samples that fail")
    is_free = ~(nominal_cost > 0)
    verdict.hours(_must_move(nominal) & is_free, "nominal_cost is zero, but the nominal model needs a move")

    # The rest takes each hour by itself, and needs the cheapest repair to be the one that was made.
    if task.couplings or task.case.settings.objective != "l1" or not task.is_linear:
        return
    rows = calibrated.repaired.repair.rows
    prices = rows.by_hour(rows.column("shadow_price")) + task.cost_curves.dearest.max()
    allowance = prices * (TOLERANCE + EASED) + SOLVER * cost
    _bracket_error_cost(cost, error_cost, allowance, calibrated, verdict)

    needs_no_move = ~_starts_outside(nominal.candidate) & ~Violations(nominal.candidate).possibly
    what = "nominal_cost is not zero, but the nominal model needs no move"
    verdict.hours(needs_no_move & differs(nominal_cost, 0.0), what)
    setpoints_hold = ~Violations(nominal.repaired).possibly
    is_dearer = ~(nominal_cost <= cost + allowance)
    verdict.hours(setpoints_hold & is_dearer, "nominal_cost is above a repair that holds")


def _bracket_error_cost(
    cost: Floats, error_cost: Floats, allowance: Floats, calibrated: BeforeAndAfter, verdict: Verdict
) -> None:
    """The cost is convex in the margins, so they add at most their prices times their sizes."""
    repaired = calibrated.repaired
    rows = repaired.repair.rows
    # It is convex in a voltage's square, whose margin is larger by up to the limit over the value.
    limit_over_value = rows.column("limit") / rows.column("value").clip(1e-9)
    stretch = np.where(repaired.figures.is_voltage, np.maximum(limit_over_value, 1), 1)
    of_margin = rows.column("shadow_price") * rows.column("margin") * stretch
    most = rows.by_hour(of_margin) * repaired.task.case.step_h
    is_within = (error_cost >= -allowance) & (error_cost <= most + allowance)
    verdict.hours(~is_within, "model_error_cost is beyond what the margins can cost")

    # If each limit that the candidate broke now has room, a step back towards the candidate is safe and cheaper.
    has_room = ~Violations(repaired).possibly & ~_is_still_tight(calibrated)
    paid_for_margins = has_room & ~_starts_outside(repaired) & (cost > 0)
    verdict.hours(paid_for_margins & ~(error_cost > 0), "model_error_cost is zero, but margins were paid for")


def _must_move(nominal: BeforeAndAfter) -> Annotated[Bools, "n_hour"]:
    """The least overload comes first, so where the setpoints have less than the candidate, something had to move."""
    task = nominal.repaired.task
    holds = ~Violations(nominal.repaired).possibly
    improves = _overload(nominal.repaired) < _overload(nominal.candidate) - EASED - task.noise
    # A ramp can trade one hour's overload for another's, and an AC flow is only followed to where the limits hold.
    if task.couplings:
        improves &= holds.all()
    elif not task.is_linear:
        improves &= holds
    curves = task.cost_curves
    no_move_is_free = min(curves.up.price.min(), curves.down.price.min()) > 0
    return improves & ~_starts_outside(nominal.candidate) & no_move_is_free


def _starts_outside(flows: RepairFlows) -> Annotated[Bools, "n_hour"]:
    """The hours whose candidate lies outside its bounds or misses its balance."""
    task, islands = flows.task, flows.repair.networks.islands
    is_outside = np.asarray(((task.lower > 0) | (task.upper < 0)).any(axis=1))
    is_outside[islands.hour[islands.shortfall_mw != 0]] = True
    return is_outside


def _is_still_tight(calibrated: BeforeAndAfter) -> Annotated[Bools, "n_hour"]:
    """The hours in which a limit that the candidate reached is reached still."""

    def reached(flows: RepairFlows) -> pd.MultiIndex:
        is_reached = flows.tight["level"] > flows.tight["bound"] - TOLERANCE
        return keys(*(flows.tight[name][is_reached] for name in ("pair", "stage", "side", "element")))

    now, before = reached(calibrated.repaired), reached(calibrated.candidate)
    pairs = now.get_level_values(0)[now.isin(before)]
    return calibrated.repaired.repair.networks.hours_of(pairs.to_numpy(int))


def _overload(flows: RepairFlows) -> Annotated[Floats, "n_hour"]:
    """The sum over the limits of each one's worst overload."""
    excess = np.maximum(flows.tight["level"] - flows.tight["bound"], 0.0)
    hour = flows.repair.networks.hour[flows.tight["pair"]]
    return sum_by(hour, excess, flows.task.n_hour)
