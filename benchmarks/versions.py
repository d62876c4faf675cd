"""Earlier commits of tcr, to time beside this one. They run on the packages that are installed now."""

from __future__ import annotations

import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A temporary folder with that commit's files. It needs a clone with the whole history."""
    archive = subprocess.run(["git", "archive", commit], cwd=REPOSITORY, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def importing(checkout: Path) -> dict[str, str]:
    """The variables that make `python -P` import tcr from there."""
    roots = (checkout / part for part in ("", "tasks", "flows", "data_contracts"))
    return {"PYTHONPATH": os.pathsep.join(map(str, roots))}


def without_settings(study: Path, *names: str) -> None:
    """Take out of a study file the settings that an earlier commit does not know."""
    kept = [line for line in study.read_text().splitlines() if line.partition(" = ")[0] not in names]
    study.write_text("\n".join(kept) + "\n")
