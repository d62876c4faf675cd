"""Seeded grids with a random mix of every feature, and beliefs with every source of error."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.model.belief import Belief, ErrorSamples, ForecastSamples, HourlyRatings
from tests.repair.grids import feeder, hours, long
from tests.repair.working import FEATURES, switching, with_network, working

SAMPLES = 300
ERRORS = ("parameters", "misfit", "ratings", "forecasts", "supply")
OPTIONS = ("ac", "current", "reactive", "taps", "ramps", "keep", "roomy", "emergency", "fixed", "outside", "reference")


def mix(seed):
    """A sample, a belief, and the names of what they have."""
    rng = np.random.default_rng([seed, 1])
    names = [name for name in (*FEATURES, *ERRORS, *OPTIONS) if rng.random() < (0.75 if name == "roomy" else 0.4)]
    names += [str(rng.choice(["l1"] * 4 + ["quadratic", "fewest-moves"])), *["feeder"] * (seed % 6 == 5)]
    names += ["seen"] * (seed % 4 == 2)
    names += ["interfaces"] * (seed % 3 == 1) + ["unmonitored"] * (seed % 5 in (1, 3))
    return (*mixed(seed, names), names)


def mixed(seed, names):
    rng = np.random.default_rng([seed, 2])
    sample = _feeder(seed, names) if "feeder" in names else _mesh(seed, names, rng)
    objective = next((name for name in ("quadratic", "fewest-moves") if name in names), "l1")
    sample = sample.changed(objective=objective, balance="keep" if "keep" in names else "load", risk=0.05)
    if "ac" in names:
        limit = "current" if "current" in names else "mw"
        sample = sample.changed(physics="ac", limit=limit, reactive_limits="reactive" in names)
    if "ramps" in names:
        units = sample.case.network.units
        sample = sample.with_units(ramp_mw_per_h=units["p_max_mw"] * rng.choice([0.1, 0.25, np.inf], len(units)))
    if "outside" in names:
        p_mw, is_first = sample.candidates["p_mw"], sample.candidates["unit"] == "g1"
        p_min_mw = (p_mw * 1.1 + 0.01).clip(upper=sample.case.network.units["p_max_mw"]["g1"])
        sample = replace(sample, candidates=sample.candidates.assign(p_min_mw=p_min_mw.where(is_first)))
    return sample, _belief(sample, names, rng)


def _mesh(seed, names, rng):
    sample = working(seed, names)
    network = sample.case.network
    role = np.where(np.isin(np.arange(len(network.buses)), network.unit_index[::2]), "pv", "pq").astype(object)
    # On the spur, the reference is cut off by some of the outages.
    role[-1 if "reference" in names else 0] = "reference"
    buses = network.buses.assign(role=role, v_min_pu=0.997)
    sample = with_network(sample, buses=buses).with_units(q_min_mvar=-15.0, q_max_mvar=25.0)
    sample = replace(sample, loads=sample.loads.assign(q_mvar=sample.loads["p_mw"] / 5))
    if "roomy" in names:
        sample = sample.with_lines(rating_mw=np.maximum(network.lines["rating_mw"] * 1.3, 35.0))
    if "taps" in names and "shifters" in names:
        sample = sample.changed(shifters=sample.case.shifters.assign(step_deg=[0.5, np.nan]))
    if "interfaces" in names:
        sample = sample.changed(interfaces=_interfaces(sample))
    if "unmonitored" in names:
        pairs = [("l4", None), ("l6", None), ("l2", "l1"), ("l2", "l3"), ("l5", "pair"), ("l0", "unit")]
        sample = sample.with_lines(
            rating_mw=sample.case.network.lines["rating_mw"].mask(lambda mw: mw.index == "l4", 2.0)
        )
        sample = sample.changed(unmonitored=pd.DataFrame(pairs, columns=["line", "contingency"]))
    return sample


def _interfaces(sample):
    """Switching may open l1 before it trips, and the outage "spur" cuts off sc."""
    rows = [("north", "l0", 1.0, None), ("north", "l3", -0.5, None)]
    if sample.case.contingencies:
        rows += [
            ("gate", "l2", 1.0, "l1"),
            ("gate", "l8", 0.7, "l1"),
            ("far", "sc", 1.0, "spur"),
            ("far", "l4", 1.0, "spur"),
        ]
    table = pd.DataFrame(rows, columns=["interface", "line", "weight", "contingency"])
    return table.assign(min_mw=-20.0, max_mw=25.0)


def _feeder(seed, names):
    sample = feeder(seed, 3).with_lines(rating_mw=[2.2, *[np.inf] * 5])
    if "switching" in names:
        sample = sample.changed(switching=switching(("l5", 30, 120)))
    if "supply" in names:
        sample = sample.changed(supply=long("bus", ["b0"], hours(1), voltage_pu=[1.01]))
    return sample


def _belief(sample, names, rng):
    """The calibrated model has other reactances and ratings than the nominal one."""
    nominal = sample.case.network
    lines, buses, units = len(nominal.lines), len(nominal.buses), len(nominal.units)
    network = replace(nominal, lines=nominal.lines.assign(x_pu=nominal.lines["x_pu"] * rng.uniform(0.9, 1.1, lines)))
    rating_mw = network.lines["rating_mw"].to_numpy(float) * rng.uniform(0.92, 1.05, lines)
    size_mw = np.where(np.isfinite(rating_mw), rating_mw, 0.0)

    def noise(rows, size):
        return (np.reshape(size, (-1, 1)) * rng.standard_normal((rows, SAMPLES))).astype(np.float32)

    shortfalls, extra_load, available = noise(lines, 0.02 * size_mw), noise(3, 0.04), 1 + noise(2, 0.03)
    hot = np.arange(lines) % 3 == 0

    def emergency(before_mw):
        ratio = np.where(hot, 1.5 - 0.3 * np.clip(before_mw / rating_mw, 0, 1), np.nan)
        return ratio, ratio + 0.4

    def ratings(times, step_h):
        hourly = np.tile(rating_mw, (len(times), 1))
        found = HourlyRatings(hourly, emergency=emergency if "emergency" in names else None)
        if "ratings" in names:
            largest_shortfall_mw = np.tile(abs(shortfalls).max(axis=1), (len(times), 1))
            found = replace(
                found, largest_shortfall_mw=largest_shortfall_mw, shortfalls=lambda _, line: shortfalls[line]
            )
        return replace(found, margin_mw=0.05 * hourly) if "fixed" in names and not set(ERRORS) & set(names) else found

    def forecasts(time, load_mw, available_mw):
        at_buses, of_units = np.array([1, 3, buses - 1]), np.array([0, units - 1])
        setpoints = sample.candidates[sample.candidates["time"] == time]["p_mw"].to_numpy()[of_units, None]
        return ForecastSamples(at_buses, extra_load * load_mw[at_buses, None], of_units, available * setpoints)

    evidence = pd.Series(["calibrated", "confirmed"] * 2, network.lines.index[:4])
    belief = Belief(network, ratings, line_evidence=evidence)
    if "seen" in names:
        opened = {"line": ["l6"], "time": hours(1) - pd.Timedelta(days=1), "in_service": False}
        belief = replace(belief, seen=pd.DataFrame(opened))
    if not set(ERRORS) & set(names):
        return replace(belief, voltage_margin_pu=np.full(buses, 0.002) if "fixed" in names else None)
    parameters = {"x_pu": noise(lines, 0.03), "r_pu": noise(lines, 0.03), "tap": noise(lines, 0.001)}
    misfit = {"flow_mw": noise(lines, 0.01 * size_mw), "loading": noise(lines, 0.005 * size_mw)}
    misfit["voltage_pu"] = noise(buses, 5e-4)
    supply_pu = noise(buses, 0.002 * (network.buses["role"] == "reference").to_numpy()) if "supply" in names else None
    samples = ErrorSamples(
        SAMPLES, parameters if "parameters" in names else {}, misfit if "misfit" in names else {}, supply_pu
    )
    return replace(
        belief,
        samples=samples,
        forecasts=forecasts if "forecasts" in names else None,
        widening=rng.choice([1.0, 1.3]),
        risk_floor=rng.choice([0.0, 0.02]),
    )
