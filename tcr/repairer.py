"""Repairs one hour after another from arrays, as behind a learned dispatch."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr.api import case_of, require_earlier, require_fit, weather_ratings_of, with_remarks
from tcr.arrays import Floats
from tcr.certificate.build import CertificateBuilder
from tcr.certificate.orders import coupled_values
from tcr.certificate.repairs import SpanRepairs
from tcr.certificate.solution import Outcome, SwitchingPlan
from tcr.errors import InputError, Problem
from tcr.io.study.units import priced
from tcr.model.certificates import Certificates
from tcr.model.schedule import Schedule, supply_voltages, tabulate, units_in_service
from tcr.model.storage import Stores
from tcr.model.study import Study
from tcr.threads import single_threaded

if TYPE_CHECKING:
    from tcr.calibration.calibrate import Calibration


@dataclass(frozen=True, eq=False)
class Repair:
    """One repaired interval. `p_mw` and `q_mvar` follow `Repairer.units`, and the rest is as in `decisions`.

    `stored_mwh` follows `Repairer.stores`: what each holds when the interval ends.
    `switched` has each switch that is out of its scheduled state, with whether it is then in service.
    Shifters, links and curative moves that the setpoints rely on are in `certificates().actions`.
    """

    p_mw: Floats
    q_mvar: Floats
    status: str
    cost: float
    risk: float
    _tables: Callable[[], Certificates] = field(repr=False)
    stored_mwh: Floats = field(default_factory=lambda: np.zeros(0))
    switched: dict[str, bool] = field(default_factory=dict)

    def certificates(self) -> Certificates:
        """The usual tables. They take far longer than the repair, so they are built only when asked for."""
        return self._tables()


class Repairer:
    """Sets a study up once, and keeps its solver warm from one `repair` to the next. Use one for each thread.

    Args:
        study: the grid, its units, its switching, its weather and its settings. Its candidates give the length of an
            interval, and with its loads the defaults for each of its hours.
        calibration: of that grid. By default the study is calibrated first.

    Attributes:
        units: the ids of the units, in the order of every array by unit.
        buses: the ids of the buses, in the order of every array by bus.
        stores: the ids of the units that store energy, in the order of every array by store.
        switches: the ids of the lines and couplers that a repair may open or close.
    """

    def __init__(self, study: Study, calibration: Calibration | None = None) -> None:
        from tcr.calibration.calibrate import calibrate

        self._study, self._calibration = study, calibration or calibrate(study)
        require_fit(self._calibration, study)
        self._case = case_of(study).with_buses_of(self._calibration.network)
        self._weather_ratings = weather_ratings_of(study)
        self._repairs = SpanRepairs(self._case, self._calibration.belief(self._weather_ratings), warm=True)

        network = study.network
        self.units: pd.Index = network.units.index
        self.buses: pd.Index = network.buses.index
        self._stores = Stores.of(network.units)
        self.stores: pd.Index = self.units[self._stores.unit]
        self.switches = pd.Index([] if study.switches is None else study.switches["line"].astype(str), dtype=object)
        self._priced = np.asarray(priced(network.units), bool)

    def repair(
        self,
        p_mw: ArrayLike,
        load_mw: ArrayLike | None = None,
        *,
        time: pd.Timestamp | dt.datetime | str,
        p_min_mw: ArrayLike | None = None,
        p_max_mw: ArrayLike | None = None,
        q_mvar: ArrayLike | None = None,
        load_mvar: ArrayLike | None = None,
        previous_mw: ArrayLike | None = None,
        stored_mwh: ArrayLike | None = None,
        least_mwh: ArrayLike | None = None,
        switched: Mapping[str, bool] | None = None,
    ) -> Repair:
        """Repair one interval.

        Args:
            p_mw: the candidate, by unit.
            load_mw: by bus. By default the study's loads in that interval, or the network's if it has none.
            time: the interval's start, which picks the ratings and the topology. With no zone, it is the study's.
            p_min_mw: by unit. By default the study's bounds in that interval, or the units' own if it has none.
            p_max_mw: likewise. With forecast errors, this is the forecast of what is available.
            q_mvar: the candidate's reactive output, by unit; zero by default.
            load_mvar: by bus. Where `load_mw` is given, it follows the network's power factors by default.
            previous_mw: the setpoints of the interval before, by unit. Without them no ramp limits this one.
            stored_mwh: what each store holds when the interval begins. Without it the stores keep their candidates.
            least_mwh: what each must hold when it ends. By default that is what the candidate would leave, since one
                interval cannot plan to put energy back.
            switched: the last repair's. By default every switch starts in its scheduled state.
        """
        stamp = self._stamp(time)
        times = _index(stamp)
        units = self.units
        usual = self._usual(times, needs_bounds=p_min_mw is None or p_max_mw is None)

        candidate_mw = _array("p_mw", p_mw, units)
        candidate_mvar = np.zeros(candidate_mw.shape) if q_mvar is None else _array("q_mvar", q_mvar, units)
        before_mw = np.full(candidate_mw.shape, np.nan)
        if previous_mw is not None:
            before_mw = _array("previous_mw", previous_mw, units)
        lower, upper = self._bounds(usual, candidate_mw, p_min_mw, p_max_mw)
        if self._case.network.changes is not None:
            self._stop_units(times, lower, upper, candidate_mvar)
        # The units' Mvar follow their MW where they are controls too.
        candidate = np.concatenate([candidate_mw, candidate_mvar], axis=1)[:, : lower.shape[1]]
        loads = self._loads(usual, load_mw, load_mvar)
        supply_pu = supply_voltages(self._case, times)
        is_energy_unknown = stored_mwh is None and len(self.stores) > 0
        if is_energy_unknown:
            stored_mwh = self._hold_stores(candidate_mw, lower, upper)
        energies = self._energies(stored_mwh, least_mwh)
        starts = *energies, self._states(switched)
        schedule = Schedule(times, candidate, lower, upper, candidate_mvar, before_mw, *loads, supply_pu, *starts)

        with single_threaded():
            outcome = self._repairs.repair(schedule)
        count = candidate.shape[1]
        setpoints = np.concatenate([candidate_mw[0], candidate_mvar[0]])
        setpoints[:count] += outcome.solution.moves[0, :count]
        left_mwh = coupled_values(outcome.solution, "energy_mwh")[0, self._stores.unit]
        return Repair(
            p_mw=setpoints[: len(units)],
            q_mvar=setpoints[len(units) :],
            status=outcome.status[0],
            cost=float(outcome.solution.cost[0] + outcome.switching_cost[0]),
            risk=float(outcome.risk[0]),
            _tables=lambda: self._certificates(outcome),
            stored_mwh=np.full(len(left_mwh), np.nan) if is_energy_unknown else left_mwh,
            switched={} if outcome.plan is None else _switched(outcome.plan),
        )

    def _states(self, switched: Mapping[str, bool] | None) -> Floats:
        in_service = np.full((1, len(self.switches)), np.nan)
        for name, is_closed in ({} if switched is None else switched).items():
            if str(name) not in self.switches or is_closed not in (False, True):
                what = f"{name!r}: {is_closed!r} is not one of repairer.switches with True or False"
                raise _refusal("switched", what, "Pass the last repair's switched.")
            in_service[0, self.switches.get_loc(str(name))] = is_closed
        return in_service

    def _hold_stores(self, candidate_mw: Floats, lower: Floats, upper: Floats) -> Floats:
        """Close the stores' bounds on their candidates. Returns an energy from which each could follow its own."""
        warnings.warn(
            "The stores' energy is not given, so they keep their candidates. Pass stored_mwh to let them move.",
            stacklevel=3,
        )
        stores, unit = self._stores, self._stores.unit
        held_mw = np.clip(candidate_mw[:, unit], lower[:, unit], upper[:, unit])
        lower[:, unit] = upper[:, unit] = held_mw
        return np.where(held_mw[0] > 0, stores.max_mwh, stores.min_mwh)

    def _energies(self, stored_mwh: ArrayLike | None, least_mwh: ArrayLike | None) -> tuple[Floats, Floats]:
        unstated = np.full((1, len(self.stores)), np.nan)
        return (
            unstated if stored_mwh is None else _array("stored_mwh", stored_mwh, self.stores),
            unstated if least_mwh is None else _array("least_mwh", least_mwh, self.stores),
        )

    def _certificates(self, outcome: Outcome) -> Certificates:
        with single_threaded():
            builder = CertificateBuilder(self._repairs, self._weather_ratings)
            builder.add(self._repairs.compared(outcome))
        return with_remarks(builder.certificates(), self._study, self._calibration)

    def _stamp(self, time: pd.Timestamp | dt.datetime | str) -> pd.Timestamp:
        try:
            stamp = pd.Timestamp(time) if isinstance(time, str | dt.date | np.datetime64) else pd.NaT
            stamp = stamp if stamp.tzinfo else stamp.tz_localize(self._study.timezone)
        except Exception:  # pandas passes on its time zone library's own errors
            stamp = pd.NaT
        if stamp is pd.NaT:
            raise _refusal("time", f"{time!r} does not name one moment", "Give a date and time with its UTC offset.")
        require_earlier(self._calibration, stamp)
        return stamp

    @cached_property
    def _schedule(self) -> Schedule:
        """The study's own hours."""
        return tabulate(self._case, self._study.candidates, self._study.loads)

    @cached_property
    def _has_hourly_bounds(self) -> bool:
        units, schedule = self._study.network.units, self._schedule
        own_min = schedule.lower[:, : len(units)] == units["p_min_mw"].to_numpy(float)
        own_max = schedule.upper[:, : len(units)] == units["p_max_mw"].to_numpy(float)
        return not (own_min & own_max)[:, self._priced].all()

    def _usual(self, times: pd.DatetimeIndex, *, needs_bounds: bool) -> _Defaults:
        """The bounds and loads of the study's interval in which this one begins, or else those of the network."""
        schedule, start_ns = self._schedule, times.asi8[0]
        starts_ns = schedule.times.asi8
        hour = int(np.searchsorted(starts_ns, start_ns, "right")) - 1
        if hour >= 0 and start_ns - starts_ns[hour] < self._case.step_h * 3600e9:
            own = slice(hour, hour + 1)
            return _Defaults(schedule.lower[own], schedule.upper[own], schedule.load_mw[own], schedule.load_mvar[own])
        if needs_bounds and self._has_hourly_bounds:
            warnings.warn(
                "The study gives bounds by the hour, but none for this time, so the units' own are used. "
                "Pass p_min_mw and p_max_mw.",
                stacklevel=3,
            )
        return self._unchanging_defaults if self._case.network.changes is None else self._network_defaults(times[0])

    @cached_property
    def _unchanging_defaults(self) -> _Defaults:
        return self._network_defaults(self._schedule.times[0])

    def _network_defaults(self, time: pd.Timestamp) -> _Defaults:
        idle = pd.DataFrame({"time": time, "unit": self.units, "p_mw": 0.0})
        schedule = tabulate(self._case, idle, None)
        return _Defaults(schedule.lower, schedule.upper, schedule.load_mw, schedule.load_mvar)

    def _bounds(
        self, usual: _Defaults, candidate_mw: Floats, p_min_mw: ArrayLike | None, p_max_mw: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        lower, upper = usual.lower.copy(), usual.upper.copy()
        lower_mw, upper_mw = lower[:, : len(self.units)], upper[:, : len(self.units)]
        if p_min_mw is not None:
            lower_mw[:] = _array("p_min_mw", p_min_mw, self.units, -np.inf)
        if p_max_mw is not None:
            upper_mw[:] = _array("p_max_mw", p_max_mw, self.units, np.inf)

        # A unit with no price is never moved.
        np.copyto(lower_mw, candidate_mw, where=~self._priced)
        np.copyto(upper_mw, candidate_mw, where=~self._priced)
        crossed = lower_mw[0] > upper_mw[0]
        if crossed.any():
            what = f"unit {self.units[crossed.argmax()]!r} has p_min_mw above p_max_mw"
            raise _refusal("p_min_mw, p_max_mw", what, "Pass both bounds.")
        return lower, upper

    def _stop_units(self, times: pd.DatetimeIndex, lower: Floats, upper: Floats, candidate_mvar: Floats) -> None:
        """A unit that is out of service gives nothing, whatever bounds were passed."""
        is_out = ~units_in_service(self._case, times)[0]
        controls = np.resize(is_out, lower.shape[1])
        lower[:, controls] = upper[:, controls] = 0.0
        if not self._case.traits.moves_mvar:
            candidate_mvar[:, is_out] = 0.0

    def _loads(self, usual: _Defaults, load_mw: ArrayLike | None, load_mvar: ArrayLike | None) -> tuple[Floats, Floats]:
        active_mw, reactive_mvar = usual.load_mw, usual.load_mvar
        if load_mw is not None:
            active_mw = self._by_bus("load_mw", load_mw)
            reactive_mvar = active_mw * self._case.network.mvar_per_mw
        if load_mvar is not None:
            reactive_mvar = self._by_bus("load_mvar", load_mvar)
        return active_mw, reactive_mvar

    def _by_bus(self, name: str, values: ArrayLike) -> Floats:
        """A busbar that the calibration found split off has no load."""
        by_bus = np.zeros((1, len(self._case.network.buses)))
        by_bus[:, : len(self.buses)] = _array(name, values, self.buses)
        return by_bus


def _switched(plan: SwitchingPlan) -> dict[str, bool]:
    is_switched = plan.is_switched[0]
    return dict(zip(plan.switches.ids[is_switched], (~plan.switches.scheduled[0, is_switched]).tolist(), strict=True))


class _Defaults(NamedTuple):
    """One row each, as in a `Schedule`."""

    lower: Floats
    upper: Floats
    load_mw: Floats
    load_mvar: Floats


_EPOCH = pd.DatetimeIndex([0], dtype="datetime64[ns, UTC]").array


def _index(stamp: pd.Timestamp) -> pd.DatetimeIndex:
    """Filling a typed array takes half the time that pandas needs to infer the type."""
    times = _EPOCH.copy()
    times[0] = stamp
    return pd.DatetimeIndex(times)


def _array(name: str, given: ArrayLike, ids: pd.Index, infinity: float = np.nan) -> Floats:
    """A copy as one row of floats. A Series is taken by its labels, unless it has none of its own."""
    order = "repairer." + ("buses" if name.startswith("load") else "stores" if name.endswith("mwh") else "units")
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        labelled = given.set_axis(given.index.astype(str))
        if len(labelled) != len(ids) or not labelled.index.is_unique or not labelled.index.isin(ids).all():
            raise _refusal(name, f"its labels are not those of {order}", "Give each of them one value.")
        given = labelled.reindex(ids)
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise _refusal(name, "it is not an array of numbers", f"Pass one number for each of {order}.") from None
    if values.shape != (len(ids),):
        what = f"its shape is {values.shape}, not ({len(ids)},)"
        raise _refusal(name, what, f"Pass one number for each of {order}, for one interval.")
    if not (sound := np.isfinite(values) | (values == infinity)).all():
        place = int(sound.argmin())
        what = f"it holds {'NaN' if np.isnan(values[place]) else values[place]} at position {place}, for {ids[place]!r}"
        raise _refusal(name, what, "Pass finite numbers.")
    return values[None]


def _refusal(argument: str, what: str, cure: str) -> InputError:
    return InputError(Problem("Repairer.repair", argument, what, cure))
