"""Transformers in MATPOWER's pi model.

PSS/E has an ideal transformer of ratio t, in pu of the bus's base voltage, between each bus and the impedance. With
three windings the impedances meet in a star point. The magnetising admittance lies at the first winding's bus.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from tcr.io.networks.faults import Faults
from tcr.io.networks.psse.branches import BASE_MVA, branch_ids, end_columns, pi_model, rate_columns
from tcr.io.networks.psse.case import Case
from tcr.io.networks.psse.topology import RATES, Topology
from tcr.model.network import WARNING

BUS_OF_WINDING = {1: "ibus", 2: "jbus", 3: "kbus"}
PAIR_OF_WINDING = {1: "1_2", 2: "2_3", 3: "3_1"}
# The status under which a winding alone is out of service.
STATUS_WITHOUT = {1: 4, 2: 2, 3: 3}
_CODES = {"cw": (1, 2, 3), "cz": (1, 2, 3), "cm": (1, 2), "stat": (0, 1, 2, 3, 4)}
_SHIFTER_CONTROLS = (3, 5)


class Transformers:
    """The records, by id, and their values in per unit."""

    def __init__(self, case: Case, topology: Topology, faults: Faults) -> None:
        self._case, self._topology, self._faults = case, topology, faults
        self.table = table = case["transformer"].set_axis(branch_ids("T", case["transformer"], faults))
        self.has_three = table["kbus"] != 0
        unset = table[["cw", "cz", "cm"]] == 0
        faults.note(table.index, unset.any(axis=1), f"{WARNING}A CW, CZ or CM of 0 is read as the default, 1, in")
        table[unset.columns] = table[unset.columns].mask(unset, 1)
        for code, choices in _CODES.items():
            self._refuse(~table[code].isin(choices), f"its {code.upper()} is not one of {choices}")
        self._refuse(self.has_three & table[["x2_3", "x3_1"]].isna().any(axis=1), "it lacks X2-3 or X3-1")
        faults.stop_if_any()

    def lines(self) -> list[pd.DataFrame]:
        """Those with two windings, and then the first, second and third windings of the others."""
        return [self._two_winding(), *self._three_winding()] if len(self.table) else []

    def star_buses(self) -> pd.DataFrame:
        """Each star point, with the `number` of the bus that lends it a base voltage."""
        three = self.table[self.has_three]
        return pd.DataFrame({"number": three["ibus"].to_numpy()}, three.index.str.rstrip() + " star")

    def stated_ratio(self, winding: int, place: tuple[int, ...]) -> float:
        """WINDV of the record at this place, or the value that its default stands for."""
        stated = self.ratio(winding) / self._unit_of_ratio(winding)
        return float(stated[self.table["place"] == place].iloc[0])

    def impedance_fields(self, windings: pd.DataFrame) -> Iterator[tuple[tuple[int, ...], dict[str, float]]]:
        """The place and the new fields of each record under which these lines have `added_pu` more impedance."""
        factor = {winding: self.correction(winding) for winding in PAIR_OF_WINDING}
        impedance_pu = {pair: self.impedance_pu(pair) for pair in PAIR_OF_WINDING.values()}
        second_ratio = self.ratio(2)
        for name, record in self.table[self.table["place"].isin(windings["place"])].iterrows():
            own = windings[windings["place"] == record["place"]]
            added = dict.fromkeys(PAIR_OF_WINDING, 0j) | dict(zip(own["winding"], own["added_pu"], strict=True))
            fields: dict[str, float] = {}
            for first, pair in PAIR_OF_WINDING.items() if record["kbus"] else [(1, "1_2")]:
                second = first % 3 + 1
                if not record["kbus"]:
                    pair_pu = added[1] / factor[1][name] / second_ratio[name] ** 2
                elif record["zcod"] == 1:
                    pair_pu = (added[first] + added[second]) / factor[first][name]
                else:
                    pair_pu = added[first] / factor[first][name] + added[second] / factor[second][name]
                fields |= self._as_stated(name, pair, impedance_pu[pair][name] + pair_pu)
            yield record["place"], fields

    def _as_stated(self, name: Hashable, pair: str, impedance_pu: complex) -> dict[str, float]:
        """The inverse of `impedance_pu`."""
        code = self.table["cz"][name]
        base_mva = self._case.base_mva if code == 1 else self.pair_base_mva(pair)[name]
        own_pu = impedance_pu * base_mva / BASE_MVA
        if code == 3:
            return {f"r{pair}": own_pu.real * 1e6 * base_mva, f"x{pair}": np.copysign(abs(own_pu), own_pu.imag)}
        return {f"r{pair}": own_pu.real, f"x{pair}": own_pu.imag}

    def _unit_of_ratio(self, winding: int) -> pd.Series:
        """The ratio in pu of the bus's base voltage for which WINDV is 1: CW says pu of that, kV, or pu of NOMV."""
        code = self.table["cw"]
        in_kv = 1 / self._topology.kv(self.table[BUS_OF_WINDING[winding]])
        return in_kv.where(code == 2, self._nominal_pu(winding).where(code == 3, 1.0))

    def ratio(self, winding: int) -> pd.Series:
        stated = self.table[f"windv{winding}"].replace(0.0, np.nan)  # MATPOWER writes its tap of 0 for none
        ratio = stated * self._unit_of_ratio(winding)
        known_bus = self.table[BUS_OF_WINDING[winding]].isin(self._topology.records.index)
        self._refuse(stated.notna() & ratio.isna() & known_bus, "its ratio is in kV, but its bus has no base voltage")
        by_default = self._nominal_pu(winding).where(self.table["cw"] == 3, 1.0)
        return ratio.fillna(by_default)

    def ratio_range(self, winding: int) -> tuple[pd.Series, pd.Series]:
        """RMI and RMA of a winding that holds a voltage, as `ratio` is. By default they are a tenth off nominal."""
        unit = self._unit_of_ratio(winding)
        nominal = self._nominal_pu(winding).where(self.table["cw"] == 3, 1.0)
        lowest = (self.table[f"rmi{winding}"] * unit).fillna(0.9 * nominal)
        highest = (self.table[f"rma{winding}"] * unit).fillna(1.1 * nominal)
        return lowest, highest

    def pair_base_mva(self, pair: str) -> pd.Series:
        stated = self.table[f"sbase{pair}"]
        return stated.where(stated > 0, self._case.base_mva)

    def impedance_pu(self, pair: str) -> pd.Series:
        """Between two windings. CZ says pu on the case's base, pu on their own, or load loss in W and |Z| on that."""
        code, own_mva = self.table["cz"], self.pair_base_mva(pair)
        first, second = self.table[f"r{pair}"], self.table[f"x{pair}"]
        resistance = first.where(code != 3, first / 1e6 / own_mva)
        too_lossy = (code == 3) & (second.abs() < resistance)
        self._refuse(too_lossy, "its load loss is more than its impedance allows (CZ = 3)")
        reactance = second.where(code != 3, np.sign(second) * np.sqrt((second**2 - resistance**2).clip(lower=0.0)))
        base_mva = own_mva.where(code != 1, self._case.base_mva)
        return (resistance + 1j * reactance) * BASE_MVA / base_mva

    def correction(self, winding: int) -> pd.Series:
        """The factor on the impedance that the winding's table gives at its ratio or angle."""
        numbers = self.table[f"tab{winding}"].where(self.has_three | (winding == 1), 0)
        points = self._case["impcor"]
        points = points[(points["refact"] != 0) | (points["imfact"] != 0)]
        text = f"{WARNING}The file lacks the impedance correction tables, which are therefore not applied, of"
        self._faults.note(self.table.index, (numbers > 0) & ~numbers.isin(points["itable"]), text)
        factor = np.ones(len(numbers), complex)
        for number, own in points[points["itable"].isin(numbers)].sort_values("tap").groupby("itable"):
            by_angle = own["tap"].min() < 0.5 or own["tap"].max() > 1.5
            position = self.table[f"ang{winding}"] if by_angle else self.ratio(winding)
            uses = (numbers == number).to_numpy()
            factor[uses] = np.interp(position[uses], own["tap"], own["refact"] + 1j * own["imfact"])
        return pd.Series(factor, self.table.index)

    def _refuse(self, where: pd.Series, what: str) -> None:
        self._faults.refuse("transformer", self.table.index, where, what, "Correct the record.")

    def _nominal_pu(self, winding: int) -> pd.Series:
        """The winding's nominal voltage over its bus's base voltage. A NOMV of zero means that they are equal."""
        nominal_kv = self.table[f"nomv{winding}"]
        bus_kv = self._topology.kv(self.table[BUS_OF_WINDING[winding]])
        return (nominal_kv.where(nominal_kv > 0) / bus_kv).fillna(1.0)

    def _magnetising_pu(self) -> pd.Series:
        """CM says pu on the case's base, or no-load loss in W and exciting current in pu of the winding's own."""
        table = self.table
        stated_pu = (table["mag1"] + 1j * table["mag2"]) * self._case.base_mva / BASE_MVA
        conductance = table["mag1"] / 1e6 / BASE_MVA
        size = table["mag2"] * self.pair_base_mva("1_2") / BASE_MVA
        susceptance = -np.sqrt((size**2 - conductance**2).clip(lower=0.0))
        measured_pu = (conductance + 1j * susceptance) / self._nominal_pu(1) ** 2
        return stated_pu.where(table["cm"] == 1, measured_pu)

    def _winding(self, winding: int, series_pu: pd.Series, tap: pd.Series) -> pd.DataFrame:
        """A branch from the bus of this winding, for every record."""
        table = self.table
        # The pi model's shunt lies behind its tap.
        shunt_pu = self._magnetising_pu() * tap**2 if winding == 1 else 0j
        rates = table[[f"wdg{winding}{rate}" for rate in RATES]]
        return pi_model(table.index, series_pu, shunt_pu).assign(
            **rate_columns(rates, self._case.transformers_rated_in),
            **self._shift_range(winding),
            winding=winding,
            tap=tap,
            shift_deg=table[f"ang{winding}"],
            table="transformer",
            place=table["place"],
        )

    def _shift_range(self, winding: int) -> dict[str, pd.Series]:
        """A winding that controls MW has its range in RMI and RMA. It has steps if its angle stands on one of NTP."""
        table = self.table
        angle, low, high = (table[f"{name}{winding}"] for name in ("ang", "rmi", "rma"))
        shifter = table[f"cod{winding}"].abs().isin(_SHIFTER_CONTROLS) & (high > low)
        corrected = shifter & (table[f"tab{winding}"] > 0)
        text = "Shifters whose impedance follows their angle get no range, since turning them here would not change it"
        self._faults.note(table.index, corrected, text)
        shifter &= ~corrected
        step = (high - low) / (table[f"ntp{winding}"] - 1).clip(lower=1)
        steps_up = (angle - low) / step
        on_a_step = ((steps_up - steps_up.round()).abs() <= 0.01) & (table[f"ntp{winding}"] > 1)
        return {
            "shift_min_deg": np.fmin(low, angle).where(shifter),
            "shift_max_deg": np.fmax(high, angle).where(shifter),
            "shift_step_deg": step.where(shifter & on_a_step),
        }

    def _two_winding(self) -> pd.DataFrame:
        """The second ratio moves across the impedance, which it scales by its square."""
        second_ratio = self.ratio(2)
        series_pu = self.impedance_pu("1_2") * self.correction(1) * second_ratio**2
        lines = self._winding(1, series_pu, self.ratio(1) / second_ratio)[~self.has_three]
        return lines.assign(**end_columns("2", self.table[~self.has_three], self._topology))

    def star_impedances_pu(self) -> dict[int, pd.Series]:
        """ZCOD says whether the tables correct each winding's impedance, or those between the windings."""
        by_pair = self.table["zcod"] == 1
        factor = {winding: self.correction(winding) for winding in PAIR_OF_WINDING}
        z12, z23, z31 = (
            self.impedance_pu(pair) * factor[winding].where(by_pair, 1.0) for winding, pair in PAIR_OF_WINDING.items()
        )
        star = {1: (z12 + z31 - z23) / 2, 2: (z12 + z23 - z31) / 2, 3: (z23 + z31 - z12) / 2}
        return {winding: star[winding] * factor[winding].mask(by_pair, 1.0) for winding in star}

    def _three_winding(self) -> list[pd.DataFrame]:
        three = self.table[self.has_three]
        if three.empty:
            return []
        text = "Three-winding transformers become '<id> 1', '2' and '3', which lead from their buses to '<id> star'"
        self._faults.note(self.table.index, self.has_three, text)
        stem = three.index.str.rstrip()
        windings = []
        for winding, series_pu in self.star_impedances_pu().items():
            own = BUS_OF_WINDING[winding]
            others = [three[column] for column in BUS_OF_WINDING.values() if column != own]
            status = ~three["stat"].isin([0, STATUS_WITHOUT[winding]])
            terminal = self._topology.connect("3", three[own], three["ckt"], status, others)
            lines = self._winding(winding, series_pu, self.ratio(winding))[self.has_three]
            lines = lines.assign(from_bus=terminal["bus"], from_node=terminal["node"], to_bus=stem + " star")
            lines = lines.assign(from_closed=terminal["live"], to_closed=terminal["live"], element=three.index)
            windings.append(lines.set_axis(stem + f" {winding}"))
        return windings
