"""Ways to make a simulated history as poor as a real one. Each leaves the true grid and the oracle as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tcr.simulation.scenario import Simulation

TESTING_METERS = ("flow_mw", "voltage_pu", "rating_mw")


def with_readings(simulation: Simulation, measurements: pd.DataFrame) -> Simulation:
    return replace(simulation, study=replace(simulation.study, measurements=measurements))


def rows_of(readings: pd.DataFrame, kind: str, *ids: str) -> np.ndarray:
    return ((readings["kind"] == kind) & readings["id"].isin(ids)).to_numpy()


def busiest(readings: pd.DataFrame, kind: str) -> list[str]:
    """The meters of one kind, those with the largest readings first."""
    rows = readings[readings["kind"] == kind]
    return list(rows["value"].abs().groupby(rows["id"], observed=True).median().sort_values(ascending=False).index)


def bad_meters(simulation: Simulation, random: np.random.Generator) -> Simulation:
    """Among the busier meters of each kind, one sticks halfway. Of flows one is reversed, and one reads 20% low."""
    readings = simulation.study.measurements
    value, late = readings["value"].to_numpy().copy(), (readings["time"] > readings["time"].median()).to_numpy()
    for kind in TESTING_METERS:
        if meters := busiest(readings, kind):
            picked = random.choice(meters[: len(meters) // 2], 3, replace=False)
            stuck, turned, low = (rows_of(readings, kind, meter) for meter in picked)
            value[stuck & late] = np.median(value[stuck])
            if kind == "flow_mw":
                value[turned] *= -1
                value[low] *= 0.8
    return with_readings(simulation, readings.assign(value=value))


def poor_injections(simulation: Simulation, random: np.random.Generator) -> Simulation:
    """Injections have 1% of unstated noise and 2% of gaps, and one of the larger is reversed."""
    readings = simulation.study.measurements
    injection = readings["kind"].astype(str).str.startswith("injection").to_numpy()
    value = readings["value"].to_numpy() * (1 + 0.01 * injection * random.standard_normal(len(readings)))
    value[rows_of(readings, "injection_mw", random.choice(busiest(readings, "injection_mw")[:10]))] *= -1
    return with_readings(simulation, readings.assign(value=value)[~injection | (random.random(len(value)) > 0.02)])


def few_meters(simulation: Simulation, random: np.random.Generator) -> Simulation:
    """Three in ten of the lines or voltages have no meter, and one in ten of the injections."""
    readings = simulation.study.measurements
    lost = np.zeros(len(readings), bool)
    for kind in readings["kind"].unique():
        meters, share = np.array(busiest(readings, kind)), 0.3 if kind in TESTING_METERS else 0.1
        lost |= rows_of(readings, kind, *meters[random.random(len(meters)) < share])
    return with_readings(simulation, readings[~lost])


def rough_model(simulation: Simulation, random: np.random.Generator) -> Simulation:
    """Every reactance, or on a feeder every resistance, is up to 4% off: too little for a finding."""
    study = simulation.study
    lines, column = study.network.lines, "x_pu" if study.model == "dc" else "r_pu"
    lines = lines.assign(**{column: lines[column] * random.uniform(0.96, 1.04, len(lines))})
    return replace(simulation, study=replace(study, network=replace(study.network, lines=lines)))


def linear_physics(simulation: Simulation, random: np.random.Generator) -> Simulation:
    """The study says linear, whatever the meters read."""
    return replace(simulation, study=replace(simulation.study, physics="linear"))
