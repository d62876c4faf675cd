"""The network model, whatever file it came from."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Floats, Ints

# The methods import SciPy themselves, so that a cached run and `tcr show` need not wait for it.
if TYPE_CHECKING:
    import scipy.sparse as sp

# Begins each note that holds only until a units table replaces the file's generators.
OWN_UNITS = "generators: "
UNPRICED = f"{OWN_UNITS}The file has no price for these units, so a units table must give cost_up and cost_down"
# Begins each note that a study lifts into its warnings.
WARNING = "warning: "
# Begins each note that holds only where the file's own series are not laid over it.
NO_SERIES = "without its series: "
# In `coupled_by`, for a unit that stores energy.
STORAGE = "storage"

_HOLDING_NO_VOLTAGE = {"held_bus": "", "held_min_pu": np.nan, "held_max_pu": np.nan}
# What a table says where its source does not. A default that is a column's name copies that column.
DEFAULTS: dict[str, dict[str, object]] = {
    "buses": {
        **{"kv": np.nan, "x": np.nan, "y": np.nan, "area": "", "zone": "", "owner": "", "name": ""},
        **_HOLDING_NO_VOLTAGE,
        "shunt_min_mvar": np.nan,
        "shunt_max_mvar": np.nan,
    },
    "lines": {
        "short_term_ratio": "emergency_ratio",
        "emergency_mw": np.inf,
        "short_term_mw": np.inf,
        "emergency_minutes": np.nan,
        "short_term_minutes": np.nan,
        "terminal_mw": np.inf,
        "from_end_ratio": 1.0,
        "to_end_ratio": 1.0,
        "g_excess_pu": 0.0,
        "b_excess_pu": 0.0,
        "circuits": 1,
        "element": "",
        "rated_in": "",
        "grouping": "",
        "shift_min_deg": np.nan,
        "shift_max_deg": np.nan,
        "shift_step_deg": np.nan,
        **_HOLDING_NO_VOLTAGE,
        "tap_min": np.nan,
        "tap_max": np.nan,
    },
    "units": {
        "participation": np.nan,
        "curative_mw": 0.0,
        "exchange": False,
        "in_service": True,
        "holds_voltage": True,
        "regulates": "holds_voltage",
        "committable": False,
        "coupled_by": "",
        "marginal_cost": 0.0,
        "cost_curve": "",
        "min_mwh": np.nan,
        "max_mwh": np.nan,
        "initial_mwh": np.nan,
        "efficiency_in": np.nan,
        "efficiency_out": np.nan,
    },
    "links": {
        "min_mw": np.nan,
        "max_mw": np.nan,
        "efficiency": 1.0,
        "loss_mw": 0.0,
        "in_units": False,
        "in_service": True,
    },
}


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.blake2b(b"".join(array.tobytes() for array in arrays), digest_size=16).digest()


def _no_links() -> pd.DataFrame:
    kinds = {"from_bus": object, "to_bus": object, "p_mw": float}
    kinds |= {column: type(default) for column, default in DEFAULTS["links"].items()}
    columns = {column: np.empty(0, kind) for column, kind in kinds.items()}
    return pd.DataFrame(columns, pd.Index([], dtype=object, name="link"))


@dataclass(frozen=True, eq=False)
class Network:
    """Buses, branches and units, each a table indexed by its text id.

    `buses`: `role` ("pq", "pv" or "reference"), `load_mw`, `load_mvar`, `shunt_mw` (drawn at 1 pu), `shunt_mvar`
    (injected at 1 pu), `v_set_pu`, `v_min_pu`, `v_max_pu`, and where known the nominal `kv` and the map
    position `x`, `y`.

    `lines`, transformers included, in MATPOWER's pi model: `from_bus`, `to_bus`, `r_pu`, `x_pu`, `g_pu` and `b_pu`
    (total shunt admittance, half at each end), `tap` (1 for none), `shift_deg`, `rating_mw` (inf for unlimited),
    `emergency_ratio` (rate B over rate A), `short_term_ratio` (rate C over rate A), `in_service`.
    `emergency_mw` and `short_term_mw` cap the limits after an outage, as for a line with rates B and C but no rate A.
    `emergency_minutes` and `short_term_minutes` are how long those ratings may last, where the file says.
    `terminal_mw` is what the switches at its ends bear, whatever the weather; the limits already respect it. Each end
    may carry its `from_end_ratio` or `to_end_ratio` times a limit. A line stands for `circuits` equal ones in parallel.
    `rated_in` is "mva" or "current" where the file says what its ratings limit, and else empty.
    Lines that share a non-empty `element` are the windings of one transformer.
    Those that share a `grouping` are the sections of one multi-section line.
    The from end has `g_excess_pu` and `b_excess_pu` more than half of the shunt, and the to end as much less.
    A phase shifter's range is `shift_min_deg` to `shift_max_deg`, in taps of `shift_step_deg`.

    A line's tap changer, or a bus's switched shunt, may keep the voltage of a `held_bus` between `held_min_pu` and
    `held_max_pu`. It moves between `tap_min` and `tap_max`, or between `shunt_min_mvar` and `shunt_max_mvar`.

    `units`, those ever in service: `bus`, `p_mw` and `q_mvar` (the file's own dispatch), `p_min_mw`, `p_max_mw`,
    `q_min_mvar`, `q_max_mvar`, `cost_up`, `cost_down`, `cost_q`, `ramp_mw_per_h` (inf for unlimited), `participation`
    (its share of an imbalance, in any scale; NaN if not given) and `curative_mw`. The costs are NaN where the file's
    format has none. With `exchange`, the row is no generator, and stays when a units table replaces those: it is
    the fixed flow across the model's boundary, or the Mvar of a compensator or an HVDC converter.
    `holds_voltage` is false for one that has no part in its bus's voltage control, and `regulates` if it would have
    none even when running. Only `changes` make `in_service` false, for a unit or a link: its output and its range are
    then zero. A `committable` unit may be off, below its minimum. `coupled_by` names what ties a unit's hours together
    and the repair does not model, such as "storage".
    A store that has a `max_mwh`, and the other columns of `tcr.model.storage`, is modelled. A unit's marginal cost is
    its `cost_curve`, as in `tcr.model.cost_curve` or empty for none, plus its `marginal_cost`, which may vary.

    `links`, HVDC, likewise: `from_bus`, `to_bus`, the scheduled `p_mw`, `min_mw` and `max_mw`. A link
    draws its flow at the from bus and delivers `efficiency` times that, less `loss_mw`. With `in_units`, its scheduled
    flow already stands in `units`, as the fixed ones `<link> from` and `<link> to`.

    `bus_aliases` maps a bus's other ids, such as those of buses merged into it, to the id that it has here.

    With `shunts_in_dc` the DC flow counts the shunts' MW as load, as MATPOWER's does and PowSyBl's does not.

    Where the file has them:

    - `loads`: the `bus` of each load that has an id of its own.
    - `taps`: a row for each tap of a phase shifter, by `line` and then by `shift_deg`. At that tap the reactance is in
      proportion to `x_factor`, and the ratio to `tap_factor`.
    - `switches`: `from_node`, `to_node` and `closed`. See `tcr.model.switchgear`.
    - `nodes`: what the switches join. Each has its `bus` ("" if it is dead), its part of that bus's loads and shunts,
      and whether a `busbar` or a `feeder` is on it. `terminals` has the `node` of each element's end that is on one.
    - `disconnected`: the ids of units that it has switched off, which a study's tables may still name.

    A network that is made of several files has a row of `files` for each: the `start` from which it holds, its `name`,
    and whether it is of the `past`. `remodelled` are the lines whose impedance is not what the history's files have.

    `changes` say what differs by time, as in `tcr.model.changes`. `Timeline.variants` gives each interval's network.

    `aliases` has the `old` and `new` id of each element that the study has renamed, and its `kind`.

    `linear_only` names what in the file has no AC model, each with its cure. AC physics is then refused.
    `unmodelled` has the devices and limits that the flow leaves out, as in `tcr.model.unmodelled.devices`.
    `ac_doubts` is not read. Networks that were stored before `unmodelled` have it.
    """

    base_mva: float
    buses: pd.DataFrame
    lines: pd.DataFrame
    units: pd.DataFrame
    bus_aliases: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    links: pd.DataFrame = field(default_factory=_no_links)
    shunts_in_dc: bool = True
    changes: pd.DataFrame | None = None
    linear_only: tuple[str, ...] = ()
    loads: pd.DataFrame | None = None
    taps: pd.DataFrame | None = None
    switches: pd.DataFrame | None = None
    nodes: pd.DataFrame | None = None
    terminals: pd.DataFrame | None = None
    aliases: pd.DataFrame | None = None
    disconnected: tuple[str, ...] = ()
    files: pd.DataFrame | None = None
    ac_doubts: tuple[str, ...] = ()
    remodelled: tuple[str, ...] = ()
    unmodelled: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        for name, defaults in DEFAULTS.items():
            table = getattr(self, name)
            lacking = {column: value for column, value in defaults.items() if column not in table.columns}
            if lacking:
                filled = {column: table.get(value, lacking.get(str(value), value)) for column, value in lacking.items()}
                object.__setattr__(self, name, table.assign(**filled))

    def switched(self, in_service: Bools) -> Network:
        """This network with these lines in service."""
        if (in_service == self.live).all():
            return self
        lines = self.lines.copy(deep=False)
        lines["in_service"] = in_service
        network = replace(self, lines=lines)
        # Looking ids up again would take longer than a small grid's power flow.
        vars(network).update(from_index=self.from_index, to_index=self.to_index, unit_index=self.unit_index)
        return network

    @cached_property
    def dc_key(self) -> bytes:
        """Equal for two variants of one network that have the same PTDF. Shifts and limits may still differ."""
        ends = (self.from_index, self.to_index, self.live, self.references)
        return _digest(*ends, self.lines["x_pu"].to_numpy(float), self.lines["tap"].to_numpy(float))

    @cached_property
    def from_index(self) -> Ints:
        return self.buses.index.get_indexer(self.lines["from_bus"])

    @cached_property
    def to_index(self) -> Ints:
        return self.buses.index.get_indexer(self.lines["to_bus"])

    @cached_property
    def live(self) -> Bools:
        return self.lines["in_service"].to_numpy(bool)

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Lines by buses: +1 at the from end, -1 at the to end, and an empty row for a line out of service."""
        import scipy.sparse as sp

        joins = self.live & (self.from_index != self.to_index)
        ends = np.column_stack([self.from_index, self.to_index])[joins].ravel()
        signs, row_starts = np.tile([1.0, -1.0], len(ends) // 2), np.r_[0, 2 * np.cumsum(joins)]
        return sp.csr_array((signs, ends, row_starts), shape=(len(self.lines), len(self.buses)))

    @cached_property
    def unit_index(self) -> Ints:
        """The position of each unit's bus."""
        return self.buses.index.get_indexer(self.units["bus"])

    @cached_property
    def island(self) -> Ints:
        """For each bus, the number of the island it lies in."""
        import scipy.sparse as sp
        from scipy.sparse.csgraph import connected_components

        ends, count = (self.from_index[self.live], self.to_index[self.live]), len(self.buses)
        return connected_components(sp.csr_array((np.ones(len(ends[0])), ends), (count, count)), directed=False)[1]

    @cached_property
    def references(self) -> Ints:
        """For each island, the bus that takes up its mismatch: its reference bus, else its first PV bus, else any."""
        role = self.buses["role"].to_numpy()
        order = np.lexsort((role != "pv", role != "reference", self.island))
        return order[np.unique(self.island[order], return_index=True)[1]]

    @cached_property
    def others(self) -> Ints:
        """Every bus that is not its island's reference."""
        return np.delete(np.arange(len(self.buses)), self.references)

    @cached_property
    def link_injection(self) -> sp.csr_array:
        """Links by buses: the MW injected for each MW more on the link."""
        import scipy.sparse as sp

        count = len(self.links)
        ends = self.buses.index.get_indexer([*self.links["from_bus"], *self.links["to_bus"]])
        injected = np.r_[-np.ones(count), self.links["efficiency"].to_numpy(float)]
        return sp.csr_array((injected, (np.tile(np.arange(count), 2), ends)), shape=(count, len(self.buses)))

    @cached_property
    def link_injection_mw(self) -> Floats:
        """What the links inject at each bus at their scheduled flows, beyond what `units` already holds."""
        own = ~self.links["in_units"].to_numpy(bool)
        to_bus = self.buses.index.get_indexer(self.links["to_bus"])
        lost_mw = np.bincount(to_bus, own * self.links["loss_mw"].to_numpy(float), len(self.buses))
        return (own * self.links["p_mw"].to_numpy(float)) @ self.link_injection - lost_mw

    def own_loads(self, *, with_shunts: bool) -> tuple[Floats, Floats]:
        """MW and Mvar at each bus as the file has them. A DC flow has no shunts, so there their MW count as load."""
        shunt_mw = self.buses["shunt_mw"].to_numpy(float) if with_shunts and self.shunts_in_dc else 0.0
        return self.buses["load_mw"].to_numpy(float) + shunt_mw, self.buses["load_mvar"].to_numpy(float)

    @cached_property
    def mvar_per_mw(self) -> Floats:
        """Each bus's load power factor, as Mvar drawn for each MW; zero where the file has no MW load."""
        load_mw, load_mvar = self.own_loads(with_shunts=False)
        return np.divide(load_mvar, load_mw, out=np.zeros(len(load_mw)), where=load_mw != 0)
