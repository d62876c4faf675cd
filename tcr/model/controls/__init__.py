"""What a repair may move beforehand: each control's prices, its range and how it enters the physics.

A new kind of control is one module here and one entry in `KINDS`. Curative moves reuse the units' MW.
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.model.case import Case
from tcr.model.controls.control import Control, Effect, Range
from tcr.model.controls.links import link_flow
from tcr.model.controls.segments import TIE_BREAK, Segments
from tcr.model.controls.shifters import shifter_angle
from tcr.model.controls.units import unit_mvar, unit_mw
from tcr.model.network import Network
from tcr.model.schedule import Schedule

__all__ = ["KINDS", "TIE_BREAK", "Control", "Controls", "Effect", "Range", "Segments"]

# The units' MW come first, so a unit's position is also that of its control.
KINDS = (unit_mw, unit_mvar, shifter_angle, link_flow)


class Controls:
    """All the controls of a case, side by side. Each array has an entry for each control, as in `Control`."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._latest_steps: dict[Control, tuple[Schedule, Segments]] = {}
        self._groups = groups = [group for kind in KINDS if (group := kind(case)) is not None]
        sizes = [len(group.ids) for group in groups]
        self.count = sum(sizes)
        self.kind = np.repeat(np.array([group.kind for group in groups], object), sizes)
        self.bound_kind = np.repeat(np.array([group.bound_kind for group in groups], object), sizes)
        self.ids = np.concatenate([group.ids for group in groups])
        self.cost_up = np.concatenate([group.cost_up for group in groups])
        self.cost_down = np.concatenate([group.cost_down for group in groups])
        steps = [np.zeros(len(group.ids)) if group.step is None else group.step for group in groups]
        self.step = np.nan_to_num(np.concatenate(steps))

    def range(self, schedule: Schedule) -> Range:
        """Each control's start and bounds in each hour."""
        whole = np.empty((3, len(schedule.times), self.count))
        first = 0
        for group in self._groups:
            own = group.range(schedule)
            if group.segments is not None:
                own = _within_steps(own, self._steps(group, schedule))
            for values, own_values in zip(whole, own, strict=True):
                values[:, first : first + len(group.ids)] = own_values
            first += len(group.ids)
        return Range(*whole)

    def stops(self, schedule: Schedule) -> dict[int, Annotated[Floats, "n_hour n_stop"]]:
        """The moves that a control with uneven steps may land on."""
        found: dict[int, Floats] = {}
        first = 0
        for group in self._groups:
            own = {} if group.stops is None else group.stops(schedule)
            found |= {first + control: moves for control, moves in own.items()}
            first += len(group.ids)
        return found

    def segments(self, schedule: Schedule) -> Segments:
        """The priced steps of every control in each hour."""
        if all(group.segments is None for group in self._groups):
            return self._flat_segments
        parts = [
            Segments.flat(group.cost_up, group.cost_down) if group.segments is None else self._steps(group, schedule)
            for group in self._groups
        ]
        return Segments.joined(parts)

    def _steps(self, group: Control, schedule: Schedule) -> Segments:
        """Steps take a while to lay out, and one schedule's are asked for several times."""
        assert group.segments is not None
        latest = self._latest_steps.get(group)
        if latest is None or latest[0] is not schedule:
            latest = self._latest_steps[group] = schedule, group.segments(schedule)
        return latest[1]

    def effect(self, network: Network) -> Effect:
        """What the controls do in the network of some hour."""
        n_bus = len(network.buses)
        widths = n_bus, n_bus, len(network.lines), len(network.units), len(network.links)
        blocks: dict[str, list[sp.csr_array]] = {name: [] for name in Effect._fields}
        for group in self._groups:
            own = group.effect(network)
            if unknown := sorted(own.keys() - blocks.keys()):
                raise NotImplementedError(f"no model knows the effect {unknown[0]!r} of the control {group.kind!r}")
            for name, width in zip(Effect._fields, widths, strict=True):
                blocks[name].append(own[name] if name in own else sp.csr_array((len(group.ids), width)))
        return Effect(*(parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr") for parts in blocks.values()))

    def of_kind(self, kind: str) -> Ints:
        return np.flatnonzero(self.kind == kind)

    def by_unit(self, values: Annotated[Floats, "n_hour n_control"], kind: str) -> Annotated[Floats, "n_hour n_unit"]:
        """The units' values of "p_mw" or of "q_mvar", which are zero where that is no control."""
        own = self.of_kind(kind)
        return values[:, own] if len(own) else np.zeros((len(values), len(self._case.network.units)))

    @cached_property
    def _flat_segments(self) -> Segments:
        return Segments.flat(self.cost_up, self.cost_down)


def _within_steps(own: Range, segments: Segments) -> Range:
    """The range as far as the priced steps go. A control that starts outside its bounds must still reach them."""
    most_up, most_down = segments.totals(segments.width)
    lowest = np.clip(own.start - most_down, own.lowest, own.highest)
    highest = np.clip(own.start + most_up, own.lowest, own.highest)
    return Range(own.start, lowest, highest)
