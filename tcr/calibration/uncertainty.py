"""The samples of a calibration's grid errors: drawn once, and kept as they are."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.calibration import replay
from tcr.calibration.samples import RELATIVE_RANGE, departure_samples, misfit_samples, with_unmetered
from tcr.calibration.splits import coupler_errors
from tcr.discovery.devices import DeviceHistory
from tcr.discovery.estimator.posterior import Posterior
from tcr.discovery.results import GridFit
from tcr.model.belief import ErrorSamples
from tcr.model.network import Network
from tcr.model.parameters import BY_COLUMN
from tcr.model.regulators import Droop, Regulators
from tcr.names import listed_ids

# A regulator may go beyond the positions that it was seen in, by this share of their range.
FURTHER_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class SampleRows:
    """The `rows` that are not zero, of an array of `size` places by samples.

    `values` are half floats, whose three digits are far more than a margin needs.
    """

    size: int
    rows: Annotated[Ints, "n_row"]
    values: Annotated[Floats, "n_row n_sample"]

    @classmethod
    def of(cls, size: int, rows: Ints, samples: Floats) -> SampleRows:
        is_kept, largest = samples.any(axis=1), np.finfo(np.float16).max
        return cls(size, rows[is_kept], np.clip(samples[is_kept], -largest, largest).astype(np.float16))

    def dense(self) -> Annotated[Floats, "n_place n_sample"]:
        samples = np.zeros((self.size, self.values.shape[1]), np.float32)
        samples[self.rows] = self.values
        return samples


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`ErrorSamples` in less room, and in `centre` the columns of the network that they lie around.

    Those are the calibrated ones, but with the fitted value of each parameter that the fit needs though it is no
    finding. Samples reach the limits on linear slopes, which hold best near the fit. `parameters` are relative
    errors, and `offsets` are in their column's unit.
    """

    count: int
    centre: dict[str, Floats] = field(default_factory=dict)
    parameters: dict[str, SampleRows] = field(default_factory=dict)
    misfit: dict[str, SampleRows] = field(default_factory=dict)
    supply_pu: SampleRows | None = None
    offsets: dict[str, SampleRows] = field(default_factory=dict)
    regulators: Regulators | None = None

    def centred(self, network: Network) -> Network:
        for column, values in self.centre.items():
            parameter = BY_COLUMN[column]
            network = replace(network, **{parameter.table: parameter.rows(network).assign(**{column: values})})
        return network

    def samples(self) -> ErrorSamples:
        return ErrorSamples(
            self.count,
            parameters={column: rows.dense() for column, rows in self.parameters.items()},
            misfit={name: rows.dense() for name, rows in self.misfit.items()},
            supply_pu=None if self.supply_pu is None else self.supply_pu.dense(),
            regulators=self.regulators,
            **{column: rows.dense() for column, rows in self.offsets.items()},
        )


def draw(
    nominal: Network,
    calibrated: Network,
    fit: GridFit,
    split_buses: Ints,
    risk: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Uncertainty, list[str]]:
    """`count` samples of what `fit` leaves possible, and a warning for the limits whose replay widened them."""
    centre, errors = _parameter_errors(nominal, calibrated, fit.posterior, count, rng)
    misfit, warnings = _misfit_errors(calibrated, fit, risk, count, rng)
    if len(split_buses):
        share = coupler_errors(nominal, split_buses)
        lines = np.flatnonzero(share)
        errors["x_pu"][lines] += share[lines, None] * rng.standard_normal((len(lines), count))

    # All that moved by itself is taken from one past scan in each sample.
    past_share = rng.random(count)
    supply_pu = regulators = None
    if len(fit.supply_buses):
        past_pu = fit.supply_pu[(past_share * len(fit.supply_pu)).astype(int)]
        supply_pu = SampleRows.of(len(calibrated.buses), fit.supply_buses, past_pu.T)
    if fit.devices is not None:
        past_scans = (past_share * len(fit.devices.position)).astype(int)
        regulators = _regulators(fit.devices, past_scans)
        _add_wandering(errors, fit.devices, past_scans)

    parameters: dict[str, SampleRows] = {}
    offsets: dict[str, SampleRows] = {}
    for column, samples in errors.items():
        parameter = BY_COLUMN[column]
        if not parameter.is_additive:
            np.clip(samples, *RELATIVE_RANGE, out=samples)
        rows = SampleRows.of(len(samples), np.arange(len(samples)), samples)
        if len(rows.rows) or parameter.fault_share is None:
            (offsets if parameter.is_additive else parameters)[column] = rows
    return Uncertainty(count, centre, parameters, misfit, supply_pu, offsets, regulators), warnings


def _parameter_errors(
    nominal: Network, calibrated: Network, posterior: Posterior, count: int, rng: np.random.Generator
) -> tuple[dict[str, Floats], dict[str, Annotated[Floats, "n_element n_sample"]]]:
    """By column: the values to repair on, and samples of the truth's relative or absolute difference from those."""
    departures = departure_samples(posterior, count, rng)
    is_fitted = np.isin(np.arange(len(posterior.line)), posterior.active)
    centre, errors = {}, {}
    for kind, (column, scale) in enumerate(zip(posterior.columns, posterior.scales, strict=True)):
        if (parameter := BY_COLUMN.get(column)) is None:
            continue
        is_own = posterior.kind == kind
        elements = posterior.line[is_own]
        nominal_values = parameter.rows(nominal)[column].to_numpy(float)[elements]
        per_departure = scale * (np.ones(len(elements)) if parameter.is_additive else nominal_values)

        values = parameter.rows(calibrated)[column].to_numpy(float).copy()
        stands_in = is_fitted[is_own] & (values[elements] == nominal_values)
        values[elements] += stands_in * per_departure * posterior.estimate[is_own]
        unit = 1.0 if parameter.is_additive else values[elements]
        slope = (per_departure / unit).astype(np.float32)
        at_nominal = ((nominal_values - values[elements]) / unit).astype(np.float32)

        centre[column], errors[column] = values, np.zeros((len(values), count), np.float32)
        errors[column][elements] = departures[is_own] * slope[:, None] + at_nominal[:, None]
    return centre, errors


def _misfit_errors(
    network: Network, fit: GridFit, risk: float, count: int, rng: np.random.Generator
) -> tuple[dict[str, SampleRows], list[str]]:
    errors, warnings = {}, []
    for name, misfit in fit.misfit.items():
        ids = network.buses.index if name == "voltage_pu" else network.lines.index
        samples, has_failed = replay.widened(misfit, misfit_samples(misfit, count, rng), risk, rng)
        samples, is_lasting = replay.with_latest(misfit, samples, risk)
        if samples.any():
            errors[name] = SampleRows.of(len(ids), *with_unmetered(misfit, samples, rng))
        if has_failed.any():
            warnings.append(
                f"Replayed on past hours, the {name} margins at {listed_ids(ids[misfit.positions[has_failed]])} were "
                f"broken more often than a risk of {risk:g} allows. They are widened to cover those hours."
            )
        if is_lasting.any():
            warnings.append(
                f"The last readings of {name} at {listed_ids(ids[misfit.positions[is_lasting]])} are far from the "
                "model, in a way that no line explains. Margins cover that error. Check for a change in the grid."
            )
    return errors, warnings


def _regulators(devices: DeviceHistory, past_scans: Annotated[Ints, "n_sample"]) -> Regulators | None:
    """A device that can hold a voltage is taken to leave it as far from its droop as it did in some past scan."""
    own = np.flatnonzero(devices.bus >= 0)
    if not len(own):
        return None
    lowest, highest = devices.position[:, own].min(axis=0), devices.position[:, own].max(axis=0)
    further = FURTHER_SHARE * (highest - lowest)
    voltage_pu = devices.voltage_pu[:, own].T
    idle_pu = voltage_pu * 0 if devices.idle_pu is None else devices.idle_pu[:, own].T
    droop = _droop(voltage_pu, idle_pu, devices.usual[own])
    rest_pu = voltage_pu - droop.rise_pu(idle_pu)
    return Regulators(
        kind=np.array(devices.column, object)[own],
        element=devices.element[own],
        bus=devices.bus[own],
        lowest=lowest - further,
        highest=highest + further,
        voltage_pu=rest_pu[:, past_scans].astype(np.float32),
        droop=droop,
    )


def _droop(
    voltage_pu: Annotated[Floats, "n_regulator n_scan"], idle_pu: Annotated[Floats, "n_regulator n_scan"], usual: Floats
) -> Droop:
    """By least squares. A share of 0 is a voltage that is held exactly, and 1 one that is left alone."""
    swing_pu = idle_pu - idle_pu.mean(axis=1, keepdims=True)
    share = (voltage_pu * swing_pu).sum(axis=1) / np.maximum((swing_pu**2).sum(axis=1), 1e-300)
    return Droop(np.clip(share, 0, 1), usual, idle_pu.min(axis=1), idle_pu.max(axis=1))


def _add_wandering(errors: dict[str, Floats], devices: DeviceHistory, past_scans: Annotated[Ints, "n_sample"]) -> None:
    """Any other device is where it was in that scan."""
    for device in np.flatnonzero(devices.bus < 0):
        column, usual = devices.column[device], devices.usual[device]
        difference = devices.position[past_scans, device] - usual
        errors[column][devices.element[device]] += difference if BY_COLUMN[column].is_additive else difference / usual
