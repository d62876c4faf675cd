"""Collecting what is wrong with a network file, and what its user should know."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tcr import names
from tcr.errors import Problem
from tcr.io.tabular.problems import refuse
from tcr.model.network import WARNING
from tcr.model.unmodelled.devices import COLUMNS, KINDS


def listed(ids: Iterable[object], most: int = 5) -> str:
    """The first few ids, without quotes, and a count of the rest."""
    return names.listed(ids, most, lambda name: str(name)[:60])


@dataclass
class Faults:
    """The problems, notes and unmodelled devices of one file."""

    file: str
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    devices: list[pd.DataFrame] = field(default_factory=list)

    def add(self, place: str, what: str, cure: str) -> None:
        self.problems.append(Problem(self.file, place, what, cure))

    def refuse(self, kind: str, ids: pd.Index, where: ArrayLike, what: str, cure: str) -> None:
        """One problem for all the rows that `where` marks, if any."""
        if np.any(where):
            self.add(f"{kind} {listed(ids[np.asarray(where, bool)])}", what, cure)

    def note(self, ids: pd.Index, where: ArrayLike, text: str) -> None:
        """One note for all the rows that `where` marks, if any."""
        if np.any(where):
            self.notes.append(f"{text}: {listed(ids[np.asarray(where, bool)].unique())}.")

    def warn(self, text: str) -> None:
        """A note that needs the user's attention."""
        self.notes.append(WARNING + text)

    def unmodelled(
        self,
        kind: str,
        ids: pd.Index,
        where: ArrayLike = True,
        *,
        acts: tuple[str, str] = ("", ""),
        low: ArrayLike = np.nan,
        high: ArrayLike = np.nan,
        elements: ArrayLike | None = None,
    ) -> None:
        """Rows of `Network.unmodelled` for the ids that `where` marks.

        `acts` is their table and their quantity. Each acts on the element of its own id, unless `elements` are given.
        """
        if not len(ids) or not np.any(where):
            return
        is_marked = np.broadcast_to(np.asarray(where, bool), len(ids))
        self.note(ids, is_marked, f"These {KINDS[kind].what} are not modelled in full")
        columns = {
            "kind": kind,
            "id": np.asarray(ids, object),
            "table": acts[0],
            "element": np.asarray(ids if elements is None else elements, object),
            "quantity": acts[1],
            "low": np.broadcast_to(np.asarray(low, float), len(ids)),
            "high": np.broadcast_to(np.asarray(high, float), len(ids)),
        }
        self.devices.append(pd.DataFrame(columns, columns=COLUMNS)[is_marked])

    def stop_if_any(self) -> None:
        refuse(self.problems)
