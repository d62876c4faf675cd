"""The lines and couplers that a repair may open or close. A switch is *switched* when out of its scheduled state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints
from tcr.model.case import Case
from tcr.model.network import Network
from tcr.model.switchgear import is_tie
from tcr.model.timeline import Timeline, Variants

KIND = "in_service"


@dataclass(frozen=True, eq=False)
class Switches:
    """A case's switches over some hours.

    Attributes:
        line: each one's position among the network's lines.
        price: what one opening or closing costs.
        scheduled: whether it is closed when the hour begins, if the repair leaves it alone.
        is_free: whether the repair may switch it in that hour.
    """

    ids: pd.Index
    line: Annotated[Ints, "n_switch"]
    price: Annotated[Floats, "n_switch"]
    scheduled: Annotated[Bools, "n_hour n_switch"]
    is_free: Annotated[Bools, "n_hour n_switch"]

    @classmethod
    def of(cls, case: Case, seen: pd.DataFrame | None, times: pd.DatetimeIndex) -> Switches:
        """A switch is left alone in an hour in which its schedule moves it, or readings have contradicted the log.

        So is a line, but not a coupler, that the log has taken out of service: someone may be working on it.
        """
        assert case.switches is not None
        network = case.network
        ids = pd.Index(case.switches["line"].astype(str), dtype=object)
        line = network.lines.index.get_indexer(ids)

        def states(timeline: Timeline) -> tuple[Bools, Bools]:
            return _states(timeline.variants(network, times, case.step_h), line)

        scheduled, is_steady = states(Timeline(case.switching, seen))
        as_logged = scheduled if seen is None or seen.empty else states(Timeline(case.switching))[0]
        is_on_outage = _is_logged(case.switching, ids, times) & ~scheduled & ~is_tie(network)[line]
        is_free = is_steady & (scheduled == as_logged) & ~is_on_outage
        return cls(ids, line, case.switches["cost"].to_numpy(float), scheduled, is_free)

    def were_switched(self, previous_in_service: Annotated[Floats, "n_switch"]) -> Annotated[Bools, "n_switch"]:
        """Those that the interval before the first left in another state than the first one schedules."""
        return previous_in_service == ~self.scheduled[0]

    def applied(self, variants: Variants, is_switched: Annotated[Bools, "n_hour n_switch"]) -> Variants:
        """These networks of the hours, with each hour's switches out of their scheduled state."""
        number_of: dict[tuple[int, bytes], int] = {}
        networks: list[Network] = []
        numbers = []
        for own, hour in zip(variants.variant.tolist(), variants.hour.tolist(), strict=True):
            in_service, switched = variants.networks[own].live.copy(), is_switched[hour]
            in_service[self.line[switched]] = ~self.scheduled[hour, switched]
            numbers.append(number_of.setdefault((own, in_service.tobytes()), len(networks)))
            if numbers[-1] == len(networks):
                networks.append(variants.networks[own].switched(in_service))
        return Variants(networks, variants.hour, np.array(numbers))


def switch_actions(actions: pd.DataFrame) -> pd.DataFrame:
    return actions[actions["kind"] == KIND]


def with_switching(case: Case, actions: pd.DataFrame | None) -> Case:
    """The case whose log also holds what these `actions` open and close."""
    if actions is None or (taken := switch_actions(actions)).empty:
        return case
    entries = pd.DataFrame(
        {
            "line": taken["id"].astype(str),
            "start": taken["time"],
            "end": taken["time"] + pd.Timedelta(hours=case.step_h),
            "in_service": taken["value"] != 0,
        }
    )
    log = [] if case.switching is None or case.switching.empty else [case.switching.astype({"line": str})]
    return replace(case, switching=pd.concat([*log, entries], ignore_index=True))


def _states(variants: Variants, line: Ints) -> tuple[Bools, Bools]:
    """Hours by these lines: whether each is closed when the hour begins, and whether it stays as it is."""
    is_closed = np.array([network.live[line] for network in variants.networks])
    at_start = is_closed[variants.first]
    is_steady = np.ones(at_start.shape, bool)
    np.logical_and.at(is_steady, variants.hour, is_closed[variants.variant] == at_start[variants.hour])
    return at_start, is_steady


def _is_logged(log: pd.DataFrame | None, ids: pd.Index, times: pd.DatetimeIndex) -> Annotated[Bools, "n_hour n_switch"]:
    is_logged = np.zeros((len(times), len(ids)), bool)
    if log is not None:
        own = log[log["line"].astype(str).isin(ids)]
        for line, start, end in zip(own["line"].astype(str), own["start"], own["end"], strict=True):
            is_logged[:, ids.get_loc(line)] |= ~(times < start) & ~(times >= end)
    return is_logged
