"""What a source of error is asked about, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.verifier.axes import INTACT
from tcr.verifier.situation import Situation, scaled_rows
from tcr.verifier.tolerances import VOLTAGE_SCALE

if TYPE_CHECKING:
    from tcr.model.belief import ForecastSamples
    from tcr.verifier.grids.grid import GridState, Sensitivities
    from tcr.verifier.limits.monitored import LimitBounds
    from tcr.verifier.security import VariantFlows
    from tcr.verifier.task import Task

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """An error of some rows' levels. `samples(chosen)` gives it for those rows, and none is larger than `largest`."""

    largest: Annotated[Floats, "n_row"]
    samples: Callable[[Ints], Annotated[Floats, "n_chosen n_sample"]]

    @classmethod
    def linear(
        cls,
        sensitivity: Annotated[Floats | sp.csr_array, "n_row n_cause"],
        causes: Annotated[Floats, "n_cause n_sample"],
        largest_cause: Annotated[Floats, "n_cause"],
    ) -> ErrorTerm:
        single = sensitivity.astype(np.float32)
        return cls(abs(sensitivity) @ largest_cause, lambda chosen: single[chosen] @ causes)


class HourSamples:
    """The samples for the hours of some `bounds`."""

    def __init__(self, task: Task, bounds: LimitBounds) -> None:
        assert task.belief.samples is not None
        self.task, self.bounds, self.samples = task, bounds, task.belief.samples
        self._kept: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work_out: Callable[[], Kept]) -> Kept:
        """Something of the samples that every situation needs again."""
        if key not in self._kept:
            self._kept[key] = work_out()
        return self._kept[key]

    def largest(self, name: str, samples: Annotated[Floats, "n_cause n_sample"]) -> Annotated[Floats, "n_cause"]:
        return self.once(name, lambda: largest_size(samples))

    @cached_property
    def forecasts(self) -> dict[int, ForecastSamples]:
        """By hour. It is empty where the study has no forecast errors."""
        task, hours = self.task, self.bounds.hours
        draw, schedule = task.belief.forecasts, task.schedule
        if draw is None:
            return {}
        available_mw = schedule.upper[:, : task.n_unit]
        return {
            hour: draw(task.times[hour], schedule.load_mw[hour], available_mw[hour])
            for hour in range(hours.start, hours.stop)
        }


@dataclass(frozen=True, eq=False)
class CountedRows:
    """Rows that count towards the risk. `hour` is a place among one network's hours, and `room` is left to the bound.

    `tie` is -1 for a row that surely counts. Rows that are tied for a limit's last place share a number there.
    """

    hour: Annotated[Ints, "n_row"]
    limit: Annotated[Ints, "n_row"]
    side: Annotated[Ints, "n_row"]
    room: Annotated[Floats, "n_row"]
    tie: Annotated[Ints, "n_row"]

    def __getitem__(self, chosen: np.ndarray) -> CountedRows:
        return CountedRows(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __len__(self) -> int:
        return len(self.hour)


class ExposedRows:
    """Rows of one `situation` and `stage`, with how each one's level answers to an error of the grid's `state`.

    `limits` are the distinct limits of the rows, and `limit_of_row` is each row's place among them.
    """

    def __init__(
        self,
        rows: CountedRows,
        known: HourSamples,
        flows: VariantFlows,
        situation: Situation,
        stage: int,
        state: GridState,
    ) -> None:
        self.task, self.known, self.flows = known.task, known, flows
        self.situation, self.grid, self.stage, self.state = situation, situation.grid, stage, state
        self.hour, self.limit, self.side = rows.hour, rows.limit, rows.side
        self.limits, self.limit_of_row = np.unique(rows.limit, return_inverse=True)

    def __len__(self) -> int:
        return len(self.hour)

    @property
    def has_ac_sensitivities(self) -> bool:
        """Whether errors of the model go through the AC flow's own sensitivities, and not the linear model's."""
        return self.stage == INTACT and self.task.case.physics == "ac" and self.task.version > 1

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """Those of `limits`, under the linear model."""
        return self.situation.sensitivities(self.limits)

    def signed(
        self, by_limit: Annotated[Floats, "n_distinct_limit n_cause"], chosen: Ints | slice = slice(None)
    ) -> Annotated[Floats, "n_chosen n_cause"]:
        """The sensitivities of the chosen rows' levels, from those of their limits."""
        return self.side[chosen, None] * by_limit[self.limit_of_row[chosen]]

    @cached_property
    def by_flow_mw(self) -> Annotated[sp.csr_array, "n_row n_line"]:
        return scaled_rows(self._weights[:, : self.task.n_line], self.side)

    @cached_property
    def by_loading(self) -> Annotated[sp.csr_array, "n_row n_line"]:
        """A current or an MVA has no sign, and adds to both sides of a rating."""
        return scaled_rows(self._weights[:, : self.task.n_line], self.task.limits.is_loading[self.limit])

    @cached_property
    def by_voltage_pu(self) -> Annotated[sp.csr_array, "n_row n_bus"]:
        """A scaled v² changes by 2 · scale · v for each pu."""
        weights = self._weights[:, self.task.n_line :].tocoo()
        scaled_square = self.state.value[self.hour[weights.row], self.task.n_line + weights.col]
        level_per_pu = 2 * np.sqrt(VOLTAGE_SCALE * abs(scaled_square))
        data = self.side[weights.row] * weights.data * level_per_pu
        return sp.csr_array((data, (weights.row, weights.col)), shape=(len(self), self.task.n_bus))

    @cached_property
    def _weights(self) -> Annotated[sp.csr_array, "n_row n_state"]:
        return self.situation.weights(self.limit)


def largest_size(samples: Annotated[Floats, "n_cause n_sample"]) -> Annotated[Floats, "n_cause"]:
    return np.maximum(samples.max(axis=1), -samples.min(axis=1)).astype(float)
