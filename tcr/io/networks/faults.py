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


def listed(ids: Iterable[object], most: int = 5) -> str:
    """The first few ids, without quotes, and a count of the rest."""
    return names.listed(ids, most, lambda name: str(name)[:60])


@dataclass
class Faults:
    """The problems and notes of one file."""

    file: str
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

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

    def stop_if_any(self) -> None:
        refuse(self.problems)
