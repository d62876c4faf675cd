"""A study's interfaces as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tcr.arrays import Floats
from tcr.model.case import Case
from tcr.model.contingency import names_of
from tcr.model.schedule import positions


@dataclass(frozen=True, eq=False)
class Interfaces:
    """`after` names the one contingency after which each is limited, or is None for the intact grid."""

    ids: Annotated[pd.Index, "n_interface"]
    line_ids: Annotated[pd.Index, "n_line"]
    weights: Annotated[sp.csr_array, "n_interface n_line"]
    min_mw: Annotated[Floats, "n_interface"]
    max_mw: Annotated[Floats, "n_interface"]
    after: list[str | None]

    @classmethod
    def of(cls, case: Case) -> Interfaces:
        line_ids, rows = case.network.lines.index, case.interfaces
        if rows is None:
            return cls(line_ids[:0], line_ids, sp.csr_array((0, len(line_ids))), np.zeros(0), np.zeros(0), [])
        interface, ids = pd.factorize(rows["interface"].astype(object))
        cells = interface, positions(rows["line"], line_ids)
        weights = sp.csr_array((rows["weight"].to_numpy(float), cells), shape=(len(ids), len(line_ids)))
        first = rows.drop_duplicates("interface")
        after = [None if pd.isna(name) else name for name in first["contingency"]]
        secured = set(names_of(case.contingencies))
        if unknown := set(after) - secured - {None}:
            raise ValueError(
                f"flowgates hold after outages that are no contingencies of the case: {sorted(map(str, unknown))}"
            )
        return cls(ids, line_ids, weights, first["min_mw"].to_numpy(float), first["max_mw"].to_numpy(float), after)

    @property
    def is_flowgate(self) -> np.ndarray:
        return np.array([name is not None for name in self.after], bool)

    def evidence(self, line_evidence: pd.Series | None) -> pd.Series | None:
        """An interface is unverified if any of its lines is, and else calibrated if any is."""
        if line_evidence is None:
            return None
        of_line = line_evidence.astype(object).reindex(self.line_ids, fill_value="unverified").to_numpy()
        has_unverified = abs(self.weights) @ (of_line == "unverified") > 0
        has_calibrated = abs(self.weights) @ (of_line == "calibrated") > 0
        evidence = np.select([has_unverified, has_calibrated], ["unverified", "calibrated"], "confirmed")
        return pd.Series(evidence, self.ids, object)
