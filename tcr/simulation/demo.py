"""The demo study: a folder that a newcomer can run, read and copy."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tcr.errors import InputError, Problem

if TYPE_CHECKING:
    import pandas as pd

RECORD = ".demo.json"


@dataclass(frozen=True)
class Demo:
    """`written` names the files that are new or replaced, `edited` those that the user changed and that were kept."""

    study_file: Path
    written: tuple[str, ...]
    edited: tuple[str, ...]


@dataclass(frozen=True)
class Overloads:
    """Of `hours`, how many truly overload a line under naive repair and under the given setpoints."""

    hours: int
    naive: int
    repaired: int


def write_demo(folder: str | Path, weather: str | Path | None = None) -> Demo:
    """Write the demo, the same to the byte for the same weather. No file that the user changed is ever replaced."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(Problem(str(folder), "", "this is a file, not a folder", "Name another folder for the demo."))
    if weather is not None and not Path(weather).is_file():
        raise InputError(Problem(str(weather), "", "there is no such weather file", "Check the path."))
    recipe, record = _recipe(weather), _read_record(folder)
    before: dict[str, str] = record.get("files", {})
    contents: dict[str, bytes] = {}
    if record.get("recipe") != recipe or not all((folder / name).is_file() for name in before):
        from tcr.simulation.demo_study import demo_files

        contents = demo_files(weather)
    wanted = {name: _digest(content) for name, content in contents.items()} or before
    found = {name: _digest((folder / name).read_bytes()) for name in wanted if (folder / name).is_file()}
    edited = [name for name, digest in found.items() if digest not in (wanted[name], before.get(name))]
    if clashes := [name for name in edited if wanted[name] != before.get(name)]:
        what, cure = (
            "the demo would replace this file, which it did not write as it stands",
            "Move it or name another folder.",
        )
        raise InputError(*(Problem(str(folder / name), "", what, cure) for name in clashes))
    written = [name for name in wanted if name not in edited and found.get(name) != wanted[name]]
    for name in written:
        _write(folder / name, contents[name])
    if contents:
        _write(folder / RECORD, json.dumps({"recipe": recipe, "files": wanted}, indent=1).encode())
    return Demo(folder / "study.toml", tuple(written), tuple(edited))


def count_overloads(folder: str | Path, setpoints: pd.DataFrame) -> Overloads:
    """Judge the hours of `setpoints` by the demo's true ratings, beside a repair that trusts the static ones."""
    from tcr.simulation.demo_study import overloaded_hours

    naive, repaired = overloaded_hours(Path(folder), setpoints)
    return Overloads(len(naive), int(naive.sum()), int(repaired.sum()))


def _recipe(weather: str | Path | None) -> str:
    """Changes with the weather and with the simulator, so that an up-to-date folder needs no simulation."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), *sorted((here / "demo_files").glob("*.*"))]
    return _digest(b"".join(path.read_bytes() for path in sources + ([Path(weather)] if weather else [])))


def _read_record(folder: Path) -> dict:
    """What an earlier demo wrote. Without a sound record every file there counts as the user's."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) and isinstance(record.get("files"), dict) and record["files"] else {}


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise InputError(
            Problem(str(path), "", f"cannot be written: {error.strerror}", "Name another folder.")
        ) from error


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
