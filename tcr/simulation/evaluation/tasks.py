"""The evaluation's tasks: how each is simulated, and on which networks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tcr.simulation.feeder import Supply, simulate_feeder
from tcr.simulation.forecasts import simulate_forecasts
from tcr.simulation.grid import Features, simulate_grid
from tcr.simulation.market import with_market
from tcr.simulation.networks import PGLIB_PREFIX, benchmark_network
from tcr.simulation.ratings import simulate_ratings
from tcr.simulation.scenario import Scenario, Simulation

Simulator = Callable[[str, Scenario, Path | None], Simulation]

RTS, FEEDER = "RTS-GMLC", "case33bw"


@dataclass(frozen=True)
class TaskKind:
    """`simulate` takes a network's name, a scenario and a weather file.

    A full run has `seeds` studies on each of the `networks`, in each of the `variants`. A quick run has one on the
    `quick` network, which needs no extra. A task of the paper's gets every method and every part of the evaluation.
    `hours_factor` multiplies the hours that are tested. Unless `in_quick_run`, a quick run has it only if asked.
    """

    simulate: Simulator
    networks: tuple[str, ...]
    quick: str
    seeds: int = 3
    variants: tuple[str, ...] = ("clean", "field")
    of_the_paper: bool = False
    hours_factor: int = 1
    in_quick_run: bool = True


def _pglib(*cases: str) -> tuple[str, ...]:
    return tuple(f"{PGLIB_PREFIX}case{case}" for case in cases)


def _ratings(network: str, scenario: Scenario, weather: Path | None) -> Simulation:
    return simulate_ratings(scenario, weather)


def _forecasts(network: str, scenario: Scenario, weather: Path | None) -> Simulation:
    return simulate_forecasts(scenario)


def _grid(**features: bool) -> Simulator:
    return lambda network, scenario, _: simulate_grid(benchmark_network(network), scenario, Features(**features))


def _market(network: str, scenario: Scenario, weather: Path | None) -> Simulation:
    return with_market(simulate_grid(benchmark_network(network), scenario, Features()), scenario)


def _plant(**behaviour: bool) -> Simulator:
    def simulate(network: str, scenario: Scenario, weather: Path | None) -> Simulation:
        # pandapower takes two seconds to import, which no other task need wait for.
        from tcr.simulation.real_plant.study import Behaviour, simulate_plant

        return simulate_plant(benchmark_network(network), scenario, Behaviour(**behaviour))

    return simulate


def _plant_with(behaviour: str) -> TaskKind:
    simulate = _plant(**{behaviour: True})
    return TaskKind(simulate, _pglib("39_epri"), "case39", seeds=4, variants=("clean",), in_quick_run=False)


def _feeder(supply: Supply, every_second: bool = False) -> Simulator:
    return lambda _, scenario, __: simulate_feeder(scenario, supply=supply, every_second=every_second)


_PAPERS_GRIDS = _pglib("14_ieee", "30_ieee", "39_epri", "57_ieee", "73_ieee_rts", "118_ieee")
_GRIDS = _pglib("39_epri", "118_ieee")
_FIELD = ("field",)

_EVERYDAY = dict.fromkeys(["gain", "deadband", "partial", "skew", "regulating", "setpoints"], True)

KINDS = {
    "plant": TaskKind(_plant(**_EVERYDAY), _GRIDS, "case39"),
    "plant-gain": _plant_with("gain"),
    "plant-deadband": _plant_with("deadband"),
    "plant-regulating": _plant_with("regulating"),
    "plant-shift": _plant_with("wrong_shift"),
    "plant-mvar-limits": _plant_with("reactive_limits"),
    "plant-split": _plant_with("split"),
    "rating": TaskKind(_ratings, (RTS,), RTS, of_the_paper=True),
    "reactance": TaskKind(_grid(), _PAPERS_GRIDS, "case57", of_the_paper=True),
    "feeder": TaskKind(_feeder("steady"), (FEEDER,), FEEDER, seeds=5, of_the_paper=True),
    "switching": TaskKind(_grid(switching=True), _GRIDS, "case39"),
    "current": TaskKind(_grid(currents=True), _GRIDS, "case39", variants=_FIELD),
    "switching-current": TaskKind(_grid(switching=True, currents=True), _GRIDS, "case39", variants=_FIELD),
    "shifters": TaskKind(_grid(shifters=True), _GRIDS, "case39", variants=_FIELD),
    "schedules": TaskKind(_grid(schedules=True), _GRIDS, "case39", variants=_FIELD),
    "market": TaskKind(_market, _GRIDS, "case39", variants=_FIELD),
    "curative": TaskKind(_grid(curative=True), _GRIDS, "case39", variants=_FIELD),
    "contingencies": TaskKind(_grid(contingencies=True), _GRIDS, "case39", variants=_FIELD),
    "interfaces": TaskKind(_grid(interfaces=True), _GRIDS, "case39", variants=_FIELD),
    "supply": TaskKind(_feeder("given"), (FEEDER,), FEEDER, seeds=5, variants=_FIELD),
    "supply-unknown": TaskKind(_feeder("unknown"), (FEEDER,), FEEDER, seeds=5, variants=_FIELD),
    "seconds": TaskKind(_feeder("given", every_second=True), (FEEDER,), FEEDER, seeds=5, variants=_FIELD),
    # Its breaches come in runs, and its hours are not picked for their stress.
    "forecast": TaskKind(_forecasts, (RTS,), RTS, seeds=10, variants=("clean",), hours_factor=2),
}
