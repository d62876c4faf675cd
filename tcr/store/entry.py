"""One immutable output of a stage: a folder of Parquet files and a `stage.json` that lists their digests."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tcr.store.files import (
    DamagedStoreError,
    file_digest,
    read_json,
    require_digest,
    value_digest,
    write_json,
)

if TYPE_CHECKING:
    import pandas as pd

ENTRY_FILE = "stage.json"


@dataclass(frozen=True, eq=False)
class Output:
    """What a stage computes. Everything but `value` can be read back without loading a table.

    `facts` are the few plain values that later stages are planned from. `checks` are data-contract results.
    An output that `is_cut_short` by the time limit is stored apart, and is never taken for the whole one.
    """

    value: Any
    facts: dict[str, Any] = field(default_factory=dict)
    checks: list[dict[str, Any]] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_cut_short: bool = False

    def relative_to(self, home: Path) -> Output:
        """Name files relative to `home`, so that the output stays true when the study or the store is moved."""

        def shorten(text: str) -> str:
            return text.replace(f"{home}{os.sep}", "")

        checks = [check | {"file": shorten(check["file"])} for check in self.checks]
        notes, warnings = tuple(map(shorten, self.notes)), tuple(map(shorten, self.warnings))
        return replace(self, checks=checks, notes=notes, warnings=warnings)


@dataclass(frozen=True, eq=False)
class Entry:
    """A stored `Output`. `recipe` is what its key was made from, and `tree` how the codec laid out its value."""

    folder: Path
    name: str
    key: str
    recipe: dict[str, Any]
    files: dict[str, str]
    tree: Any
    facts: dict[str, Any]
    checks: list[dict[str, Any]]
    notes: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, folder: Path) -> Entry:
        entry = cls(folder, **read_json(folder / ENTRY_FILE))
        if entry.key != folder.name:
            raise DamagedStoreError(folder / ENTRY_FILE, f"it belongs to another key, {entry.key}")
        return entry

    @classmethod
    def write(cls, folder: Path, name: str, key: str, recipe: dict[str, Any], output: Output) -> None:
        """Store `output` in `folder`, together with any files that the stage itself put there."""
        from tcr.store.codec import encode

        tree = encode(output.value, folder)
        files = {path.name: file_digest(path) for path in sorted(folder.iterdir())}
        notes, warnings = list(output.notes), list(output.warnings)
        body = asdict(cls(folder, name, key, recipe, files, tree, output.facts, output.checks, notes, warnings))
        del body["folder"]
        write_json(folder / ENTRY_FILE, body)

    @property
    def digest(self) -> str:
        """Identifies the content, whatever the wording of the notes."""
        return value_digest([self.files, self.tree])

    def require_intact(self) -> None:
        for name, digest in self.files.items():
            require_digest(self.folder / name, digest)

    def load(self) -> Any:
        from tcr.store.codec import decode

        return decode(self.tree, self.folder)

    def rows(
        self, start: pd.Timestamp, end: pd.Timestamp, kinds: Sequence[str] = (), columns: list[str] | None = None
    ) -> pd.DataFrame:
        """Of a stage whose value is one table, read only the rows with `start <= time < end`, of any or some kinds."""
        import pandas as pd
        import pyarrow as pa
        import pyarrow.parquet as pq

        # Left to itself, Arrow would cut a bound down to microseconds.
        low, high = (pa.scalar(bound.value, pa.timestamp("ns", "UTC")) for bound in (start, end))
        within = [("time", ">=", low), ("time", "<", high), *[("kind", "in", list(kinds))] * bool(kinds)]
        table = pq.read_table(self.folder / self.tree["frame"], columns=columns, filters=within, partitioning=None)
        frame = table.to_pandas(split_blocks=True)
        frame.index = pd.RangeIndex(len(frame))
        return frame
