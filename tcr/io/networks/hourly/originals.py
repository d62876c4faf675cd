"""The network files of a run, kept so that each can be handed back. What several files share is kept once."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

import numpy as np
import pandas as pd

from tcr.arrays import Ints
from tcr.io.networks.archives import STREAMS, Files
from tcr.io.networks.hourly.cases import CaseFile, Member
from tcr.io.networks.hourly.read import case_files


@dataclass(frozen=True, eq=False)
class Originals:
    """Each file is a sequence of lines, and `lines` has each distinct one once.

    `files` has a row for each file: its `case`, the `start` from which that holds, its `name` with any archives that
    it lies in, the suffix of its `compression`, and the `first` and `last` of its `steps`. A step leads from one
    line's position in `lines` to the next's, and so is 1 nearly everywhere.
    """

    files: pd.DataFrame
    lines: pd.DataFrame
    steps: Annotated[Ints, "n_step"]

    @classmethod
    def of(cls, cases: Sequence[CaseFile], starts: Sequence[pd.Timestamp]) -> Originals:
        home = Path(os.path.commonpath([path.parent for case in cases for path in case.paths]))
        cases_in = Counter(case.members[0].path for case in cases)
        positions: dict[bytes, int] = {}
        spans: dict[Member, tuple[int, int]] = {}
        rows, steps, count = [], [], 0
        for number, (case, start) in enumerate(zip(cases, starts, strict=True)):
            contents = case_files(case)
            for member in case.members:
                if member not in spans:
                    lines = contents[member.whole_name].splitlines(keepends=True)
                    own = np.array([positions.setdefault(line, len(positions)) for line in lines], np.int32)
                    steps.append(np.diff(own, prepend=np.int32(0)))
                    spans[member], count = (count, count + len(own)), count + len(own)
                # An archive of several hours is handed back as its files.
                inner = member.name.relative_to(member.path.name) if cases_in[member.path] > 1 else member.name
                name = member.path.parent.relative_to(home) / inner
                compression = member.path.suffix if member.path.suffix.lower() in STREAMS else ""
                rows.append((number, start, name.as_posix(), compression, *spans[member]))
        files = pd.DataFrame(rows, columns=["case", "start", "name", "compression", "first", "last"])
        return cls(files, pd.DataFrame({"line": list(positions)}), np.concatenate(steps))

    def case_at(self, time: pd.Timestamp) -> int:
        """The case that holds at this time."""
        begun = self.files[~(self.files["start"] > time)]
        return int(begun["case"].max()) if len(begun) else 0

    def contents(self, case: int) -> Files:
        lines = self.lines["line"].to_numpy()
        own: Any = self.files[self.files["case"] == case]
        return {
            PurePosixPath(file.name): b"".join(lines[np.cumsum(self.steps[file.first : file.last])])
            for file in own.itertuples()
        }
