"""The residual stage: readings minus what the nominal model predicts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.discovery import statistics
from tcr.discovery.estimator.estimate import reversed_buses, with_buses_reversed
from tcr.discovery.estimator.scans import History, scans_of
from tcr.discovery.estimator.states import power_flows
from tcr.discovery.estimator.unknowns import testable
from tcr.discovery.history import Readings, lay_out
from tcr.discovery.meters import meter_names
from tcr.discovery.ratings.history import nominal_residuals
from tcr.discovery.results import SUMMARY_COLUMNS, Residuals, stack
from tcr.model.network import Network
from tcr.model.settings import Model, Physics, Settings
from tcr.threads import sharing, single_threaded

SETTINGS = ("reactive_limits",)
ALWAYS_DIVERGED = (
    "The AC power flow diverged throughout the history, so no line's impedance is tested. "
    "Check that injections are in MW, as generation minus load."
)
ALWAYS_SWITCHING = "A line switches within every interval of the history, so no line's impedance is tested."


@single_threaded()
def compute_residuals(
    network: Network,
    history: pd.DataFrame | None,
    model: Model,
    physics: Physics,
    settings: Settings,
    *,
    switching: pd.DataFrame | None = None,
    shifters: pd.DataFrame | None = None,
    workers: int = 1,
) -> Residuals:
    """Screen the readings, and compare each with the nominal model in the topology of its time.

    Args:
        network: the nominal grid.
        history: the rows of the measurements table to calibrate on, or None.
        model: the study's model.
        physics: the study's physics.
        settings: of which `SETTINGS` are read.
        switching: the log of outages and closings.
        shifters: the phase shifters that a repair may set, and so may have moved.
        workers: threads to share the work. They change no result.
    """
    listed = network.lines.index.get_indexer([] if shifters is None else shifters["line"].astype(str))
    with sharing(workers):
        readings = {} if history is None else lay_out(network, history)
        laid = History(readings, model, physics, switching, listed, settings.reactive_limits and physics == "ac")
        nominal, reversed_at, warnings = _of_the_grid(network, laid)
    inputs = {"injection_mw"} | ({"injection_mvar", "voltage_pu"} & set(laid.meter_kinds))
    used = inputs if nominal else set()
    if "rating_mw" in readings:
        nominal = {"rating_mw": nominal_residuals(network, readings["rating_mw"]), **nominal}
    summary = stack([_summary(network, key, readings[key], nominal[key]) for key in nominal], SUMMARY_COLUMNS)
    notes = [_described(key, rows, key in used or key in nominal) for key, rows in readings.items()]
    last_reading = history["time"].max() if history is not None and len(history) else None
    return Residuals(laid, nominal, summary, reversed_at, last_reading, tuple(notes), warnings)


def _of_the_grid(network: Network, history: History) -> tuple[dict[str, Floats], tuple[Ints, Ints], tuple[str, ...]]:
    """The residuals of the flow and voltage meters, the buses whose injections are reversed, and warnings."""
    none = (np.zeros(0, int), np.zeros(0, int))
    if not testable(network, history):
        return {}, none, ()
    scans = scans_of(network, history, history.physics)
    if scans is None:
        has_switching = history.switching is not None and len(history.switching) > 0
        return {}, none, (ALWAYS_SWITCHING,) if has_switching else ()

    linear = scans if history.physics == "linear" else scans_of(network, history, "linear")
    reversed_at = none if linear is None else reversed_buses(linear)
    scans = with_buses_reversed(scans, reversed_at)
    states = power_flows(scans, scans.past)
    if not states.solved.any():
        return {}, reversed_at, (ALWAYS_DIVERGED,)

    nominal = {}
    for key, columns in scans.columns.items():
        readings, is_meter = history.readings[key], columns < scans.equations.n_meter
        if is_meter.any():
            own, intervals = columns[is_meter], readings.times.get_indexer(scans.times)
            nominal[key] = np.full(readings.value.shape, np.nan)
            nominal[key][np.ix_(intervals, is_meter)] = states.residual[:, own] * scans.unit[own]
    return nominal, reversed_at, ()


def _described(key: str, readings: Readings, used: bool) -> str:
    name = key.replace(" to", " (to end)")
    if not used:
        return f"The {name} readings test nothing in this model, and are not used."
    return (
        f"{len(readings.positions)} {name} meters over {len(readings.times)} intervals of "
        f"{readings.step_h * 60:.0f} minutes, with {readings.dropouts.sum()} dropouts and "
        f"{readings.stuck.sum()} stuck readings left out."
    )


def _summary(network: Network, key: str, readings: Readings, residual: Floats) -> pd.DataFrame:
    table = meter_names(network, key, readings).assign(
        readings=statistics.count(residual), mean=statistics.mean(residual), spread=statistics.spread(residual)
    )
    return table[table["readings"] > 0]
