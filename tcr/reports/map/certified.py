"""The scene of each interval, from a run's certificates and its model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Floats, Ints
from tcr.model.interfaces import Interfaces
from tcr.model.network import Network
from tcr.model.schedule import Schedule, positions, tabulate
from tcr.model.timeline import Timeline, Variants
from tcr.reports.map.flows import link_moves_mw, loadings, with_actions
from tcr.reports.map.scene import Scene
from tcr.reports.reading import words
from tcr.reports.reading.selection import Selection
from tcr.reports.reading.totals import SMALLEST_MOVE
from tcr.store.model import StoredModel

_TABLES = ("setpoints", "constraints", "ratings", "actions", "voltages")


def timeline_of(model: StoredModel) -> Timeline:
    """Version 1 kept no line states that the readings showed."""
    return Timeline(model.case.switching, getattr(model.calibration, "seen", None))


def scenes_of(selection: Selection, model: StoredModel, times: pd.DatetimeIndex) -> Iterator[Scene]:
    """One for each of the sorted `times`."""
    for chunk in selection.at(times).chunks():
        tables = {name: rows[rows["time"].isin(times)] for name, rows in chunk.read(*_TABLES).items()}
        yield from _scenes(model, tables)


def _scenes(model: StoredModel, tables: dict[str, pd.DataFrame]) -> Iterator[Scene]:
    case, setpoints = model.case, tables["setpoints"]
    network = replace(model.belief.network, links=case.network.links)
    lines, buses = network.lines.index, network.buses.index
    loads = model.loads(setpoints["time"].min(), setpoints["time"].max() + pd.Timedelta(hours=case.step_h))
    dispatch = tabulate(case, setpoints, loads)
    times = dispatch.times
    variants = timeline_of(model).variants(network, times, case.step_h)
    preventive = tables["actions"][tables["actions"]["contingency"].isna()]
    actions = dict(list(preventive.groupby(times.get_indexer(preventive["time"]))))

    def cells(rows: pd.DataFrame, column: str, ids: pd.Index) -> tuple[Ints, Ints]:
        return times.get_indexer(rows["time"]), positions(rows[column], ids)

    rating_mw = np.array([each.lines["rating_mw"].to_numpy(float) for each in variants.networks])[variants.first]
    rating_mw[cells(tables["ratings"], "line", lines)] = tables["ratings"]["calibrated_mw"]
    loading = np.nan_to_num(_loadings(model, variants, dispatch, actions) / rating_mw.clip(min=1e-9))

    constraints = tables["constraints"]
    flows = constraints[constraints["kind"] == "flow"]
    binding_loading = flows["value"].abs() / flows["limit"].clip(lower=1e-9)
    np.fmax.at(loading, cells(flows, "id", lines), binding_loading.to_numpy())
    cost = np.zeros(loading.shape)
    np.add.at(cost, cells(flows, "id", lines), flows["allocated_cost"].to_numpy())

    interfaces = Interfaces.of(case)
    at_limit = constraints[constraints["kind"] == "interface"]
    interface_cost = np.zeros((len(times), len(interfaces.ids)))
    np.add.at(interface_cost, cells(at_limit, "id", interfaces.ids), at_limit["allocated_cost"].to_numpy())
    is_at_limit = np.zeros(interface_cost.shape, bool)
    is_at_limit[cells(at_limit, "id", interfaces.ids)] = True
    # On the map an interface's cost is spread over its lines, by their weights.
    size = abs(interfaces.weights)
    cost += (interface_cost / size.sum(axis=1)) @ size

    out = np.zeros(loading.shape, bool)
    live = np.array([each.live for each in variants.networks])
    np.logical_or.at(out, variants.hour, case.network.live & ~live[variants.variant])

    hour, unit = cells(setpoints, "unit", network.units.index)
    moved_mw = np.zeros((len(times), len(buses)))
    np.add.at(moved_mw, (hour, network.unit_index[unit]), setpoints["delta_p_mw"].to_numpy())
    moved_mw[abs(moved_mw) <= SMALLEST_MOVE] = 0.0

    at_voltage_limit = np.zeros(moved_mw.shape, bool)
    at_voltage_limit[cells(constraints[constraints["kind"] == "voltage"], "id", buses)] = True
    at_voltage_limit[cells(tables["voltages"], "bus", buses)] = True

    for now in range(len(times)):
        binding = {interfaces.ids[each]: size[[each]].indices for each in np.flatnonzero(is_at_limit[now])}
        scene = Scene(loading[now], cost[now], out[now], moved_mw[now], at_voltage_limit[now], interfaces=binding)
        yield _with_orders(scene, network, actions[now]) if now in actions else scene


def _loadings(
    model: StoredModel, variants: Variants, dispatch: Schedule, actions: dict[int, pd.DataFrame]
) -> Annotated[Floats, "n_time n_line"]:
    """Intervals with the same network and the same actions share one power flow."""
    alike = defaultdict(list)
    for hour, variant in enumerate(variants.first):
        settings = actions[hour][["kind", "id", "value"]].itertuples(index=False) if hour in actions else ()
        alike[variant, tuple(settings)].append(hour)

    result = np.zeros((len(dispatch.times), len(variants.networks[0].lines)))
    for (variant, settings), hours in alike.items():
        network = variants.networks[variant]
        extra_mw: Floats = np.zeros(len(network.buses))
        if settings:
            extra_mw = link_moves_mw(network, actions[hours[0]])
            network = with_actions(network, actions[hours[0]])
        result[hours] = loadings(model.case, network, dispatch, hours, extra_mw)
    return result


def _with_orders(scene: Scene, network: Network, actions: pd.DataFrame) -> Scene:
    shifters, links = (actions[actions["kind"] == kind] for kind in ("shift_deg", "link_mw"))
    turned = {
        network.lines.index.get_loc(row.id): f"turned to {words.angle(row.value)}" for row in shifters.itertuples()
    }
    link_mw = {network.links.index.get_loc(row.id): row.value for row in links.itertuples()}
    switches = actions[actions["kind"] == "in_service"]
    lines, is_closed = positions(switches["id"], network.lines.index), switches["value"].to_numpy(bool)
    switched = dict(zip(lines.tolist(), np.where(is_closed, "switched in", "switched open").tolist(), strict=True))
    out = scene.out.copy()
    out[lines] = ~is_closed
    return replace(scene, out=out, line_orders=turned | switched, link_mw=link_mw)
