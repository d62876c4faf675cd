"""What a certificate reports beside the repair: `ratings`, `voltages`, `islanding` and `unenforced`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.certificate.grid_limits import RowNames
from tcr.certificate.ledger import Columns, take
from tcr.certificate.solution import Solution
from tcr.limits.ac import Situation
from tcr.limits.conditions import Conditions
from tcr.limits.exemptions import exempt_overloads
from tcr.limits.layout import INTACT
from tcr.limits.topology import Topology
from tcr.names import listed_ids

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


def ratings(
    calibrated: Conditions, nominal: Conditions, weather: WeatherRatings | None, equipment: pd.DataFrame | None
) -> Iterator[Columns]:
    """The lines that the weather rates come first, and then the others that have equipment."""
    overhead = pd.Index([] if weather is None else weather.line_ids, object)
    ids = overhead if equipment is None else overhead.append(pd.Index(equipment["line"], object)).unique()
    if ids.empty:
        return
    n_hour = len(calibrated.times)
    lines = nominal.network.lines.index.get_indexer(ids)
    ampacity_a, weather_rating_mw = np.full((2, n_hour, len(lines)), np.nan)
    if weather is not None:
        exposure = weather.exposure(calibrated.times, calibrated.step_h)
        ampacity_a[:, : len(overhead)] = exposure.ampacity_a()
        weather_rating_mw[:, : len(overhead)] = exposure.rating_mw()
    limited_by = np.full(ampacity_a.shape, None)
    if calibrated.ratings.limited_by is not None:
        element = calibrated.ratings.limited_by[:, lines]
        np.copyto(limited_by, element, where=element != "")
    before_mw = np.full(calibrated.follows_loading.shape, np.nan)
    if calibrated.before_mw is not None:
        np.copyto(before_mw, calibrated.before_mw, where=calibrated.follows_loading)
    yield {
        "time": np.repeat(np.arange(n_hour), len(lines)),
        "line": np.tile(ids.to_numpy(object), n_hour),
        "ampacity_a": ampacity_a.ravel(),
        "weather_rating_mw": weather_rating_mw.ravel(),
        "calibrated_mw": calibrated.line_limit_mw("normal")[:, lines].ravel(),
        "static_mw": nominal.line_limit_mw("normal")[:, lines].ravel(),
        "before_mw": before_mw[:, lines].ravel(),
        "emergency_mw": calibrated.line_limit_mw("emergency")[:, lines].ravel(),
        "limited_by": limited_by.ravel(),
    }


def voltages(solution: Solution) -> Iterator[Columns]:
    """After an outage with curative moves, the voltages are those once the moves are made."""
    grid = solution.limits.grid
    bus_ids = grid.network.buses.index.to_numpy(object)
    for part in solution.limits.parts:
        if part.ac is None or part.ac.band is None:
            continue
        for (contingency, after_moves), (hour, bus, voltage_pu) in sorted(part.ac.breaches.items()):
            curative_mw = solution.curative.get(contingency)
            has_moves = np.zeros(len(hour), bool) if curative_mw is None else curative_mw[hour].any(axis=1)
            intact_is_solved = ~part.ac.diverged[Situation(INTACT)][hour]
            lowest_pu, highest_pu = (edge[hour, bus] for edge in part.ac.band)
            is_high = voltage_pu > highest_pu
            rows = {
                "time": hour,
                "bus": bus_ids[bus],
                "contingency": grid.contingency_names[contingency],
                "topology": part.order[hour],
                "side": np.where(is_high, 1, -1),
                "limit": np.where(is_high, highest_pu, lowest_pu),
                "value": voltage_pu,
            }
            yield take(rows, intact_is_solved & (has_moves == after_moves))


def unenforced(solution: Solution, names: RowNames) -> Iterator[Columns]:
    limits = solution.limits
    overloads = exempt_overloads(limits, solution.moves)
    hour, keys = overloads.hour, overloads.key
    if len(keys):
        value, _ = names.in_units(solution, hour, keys, overloads.value)
        limit, _ = names.in_units(solution, hour, keys, limits.limit[hour, keys % limits.n_limit])
        yield names.of(solution, hour, keys) | {"limit": names.stated_limit(keys, limit), "value": value}


def islanding(solution: Solution) -> Iterator[Columns]:
    limits, grid = solution.limits, solution.limits.grid
    n_unit = len(grid.network.units)
    for part in limits.parts:
        topology, outages = part.topology, part.topology.model.outages
        if outages is None or not len(outages.splitting):
            continue
        cut_off, hours = topology.cut_off, np.flatnonzero(part.holds)
        unit_mw = limits.schedule.candidate[hours, :n_unit] + solution.moves[hours, :n_unit]
        hour = np.repeat(hours, len(outages.splitting))
        yield {
            "time": hour,
            "contingency": np.tile(grid.contingency_names[outages.splitting], len(hours)),
            "topology": part.order[hour],
            "buses": np.tile(np.diff(cut_off.indptr), len(hours)),
            "load_mw": (limits.schedule.load_mw[hours] @ cut_off.T).ravel(),
            "generation_mw": (unit_mw @ topology.at_buses @ cut_off.T).ravel(),
            "cut_off": np.tile(_cut_off_ids(topology), len(hours)),
        }


def _cut_off_ids(topology: Topology) -> np.ndarray:
    """For each splitting outage, the buses that it cuts off as one text."""
    if "cut_off" not in topology.memo:
        ids = topology.network.buses.index.to_numpy(object)[topology.cut_off.indices]
        groups = np.split(ids, topology.cut_off.indptr[1:-1])
        topology.memo["cut_off"] = np.array([listed_ids(group) for group in groups], object)
    return topology.memo["cut_off"]
