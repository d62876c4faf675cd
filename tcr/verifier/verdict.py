"""What the verifier has found so far."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.verifier.grouping import keys, marked
from tcr.verifier.tolerances import differs


@dataclass(eq=False)
class Verdict:
    """A line for each fault, which names its hour and place, and one for each sort of claim that was not checked.

    `stopped_short` is, for each repair that was iterated, the most that it paid for stopping short of its limits.
    """

    times: pd.DatetimeIndex
    faults: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    stopped_short: dict[str, float] = field(default_factory=dict)

    def add(self, other: Verdict) -> None:
        """Take in what was found in other hours."""
        self.faults += other.faults
        for claim in other.unchecked:
            self.skip(claim)
        for repair, cost in other.stopped_short.items():
            self.stopped_short[repair] = self.stopped_short.get(repair, 0.0) + cost

    def skip(self, claim: str) -> None:
        if claim not in self.unchecked:
            self.unchecked.append(claim)

    def hours(self, faulty: Bools, what: str, place: str = "decision") -> None:
        """`faulty` has an entry for each hour."""
        self.rows(faulty, np.arange(len(faulty)), lambda _: place, what)

    def cells(self, faulty: Bools, places: Sequence[str], what: str) -> None:
        """`faulty` is hours by `places`."""
        for hour, place in np.argwhere(faulty).tolist():
            self.faults.append(f"{self.times[hour]}, {places[place]}: {what}")

    def rows(self, faulty: Bools, hour: Ints, place: Callable[[int], str], what: str) -> None:
        """`faulty` and `hour` have an entry for each row, and `place` names one."""
        for row in np.flatnonzero(faulty).tolist():
            self.faults.append(f"{self.times[hour[row]]}, {place(row)}: {what}")

    def table(
        self, name: str, stated: pd.DataFrame, due: pd.DataFrame, key: list[str], allowances: Mapping[str, float]
    ) -> None:
        """Hold a table to the rows that are `due`, on the columns of `allowances`. Both have `time` and the `key`.

        A row of `due` may be absent where it has `optional` set.
        """
        if stated.empty and due.empty:
            return

        def report(rows: pd.DataFrame, faulty: Bools, what: str) -> None:
            for row in rows[faulty].to_dict("records"):
                place = ", ".join(f"{column} {row[column]}" for column in key if not pd.isna(row[column]))
                self.faults.append(f"{row['time']}, {name} ({place}): {what}")

        stated_keys = _keys(stated, key)
        match = _keys(due, key).get_indexer(stated_keys)
        is_due = match >= 0
        is_stated = marked(match[is_due], len(due))
        is_optional = due["optional"].to_numpy(bool) if "optional" in due else False
        report(due, ~(is_stated | is_optional), "this row is missing")
        report(stated, ~is_due, "this row should not be there")
        report(stated, stated_keys.duplicated(), "this row stands more than once")

        stated, due = stated[is_due], due.iloc[match[is_due]]
        for column, allowance in allowances.items():
            ours, theirs = due[column].to_numpy(), stated[column].to_numpy()
            is_wrong = ours != theirs if ours.dtype == object else differs(theirs, ours, allowance)
            report(stated, is_wrong, f"its {column} is wrong")


def _keys(rows: pd.DataFrame, key: list[str]) -> pd.MultiIndex:
    time_ns = pd.DatetimeIndex(rows["time"]).as_unit("ns").asi8
    columns = [np.where(rows[column].isna(), "", rows[column].astype(object)) for column in key]
    return keys(time_ns, *columns)
