"""The files of a network that comes as a folder or an archive, read within the limits on size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tcr.errors import InputError, Problem
from tcr.io.tabular import limits
from tcr.io.tabular.text import read_bytes

MAX_UNPACKED_BYTES = 500_000_000
# CGMES is exchanged as a zip of zipped profiles, and a merged model as a zip of those.
MAX_DEPTH = 3

STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_COMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
PACKED = (".zip", *STREAMS)
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)

Files = dict[PurePosixPath, bytes]


def unpack(path: Path, *, only: Collection[PurePosixPath] | None = None, head_bytes: int | None = None) -> Files:
    """The content of a file, or of all the files under a folder, by name, with every archive opened.

    Names are only ever keys: nothing is written where an archive says. With `only`, an archive's other members are left
    packed. With `head_bytes`, just so much of each file is read.
    """
    unpacker = _Unpacker(str(path), only, head_bytes)
    if not path.is_dir():
        read_bytes(path, 0)
    sources = files_under(path) if path.is_dir() else {PurePosixPath(path.name): path}
    sizes = {name: unpacker.to_read(name, source.stat().st_size) for name, source in sources.items()}
    unpacker.check_room(sum(sizes.values()))
    for name, source in sources.items():
        unpacker.add(name, read_bytes(source, sizes[name]), 0)
    return unpacker.files


def files_under(folder: Path) -> dict[PurePosixPath, Path]:
    """The files in a folder and below it, by their names within it."""
    found = {PurePosixPath(inner.relative_to(folder).as_posix()): inner for inner in sorted(folder.rglob("*"))}
    return {name: inner for name, inner in found.items() if inner.is_file() and not _is_litter(name)}


def packed(files: Files, compressions: Mapping[PurePosixPath, str]) -> Files:
    """The reverse of `unpack`: a file whose name leads through a `.zip` goes into it, and others may be compressed."""
    on_disk: Files = {}
    zips: dict[PurePosixPath, Files] = {}
    for name, content in files.items():
        archive = next((place for place in reversed(name.parents) if place.suffix.lower() == ".zip"), None)
        if archive is not None:
            zips.setdefault(archive, {})[name.relative_to(archive)] = content
        elif suffix := compressions.get(name):
            on_disk[name.with_name(name.name + suffix)] = _COMPRESS[suffix.lower()](content)
        else:
            on_disk[name] = content
    for archive, members in zips.items():
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as opened:
            for name, content in packed(members, {}).items():
                opened.writestr(zipfile.ZipInfo(str(name)), content, zipfile.ZIP_DEFLATED)
        on_disk[archive] = buffer.getvalue()
    return on_disk


def check_unpacked_size(file: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        what = f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes"
        cure = (
            "Keep only the network in it: leave out diagrams, dynamics, results and the periods that are not studied."
        )
        raise InputError(Problem(file, "", what, cure))


def _is_litter(name: PurePosixPath) -> bool:
    """What macOS, editors and version control leave beside a user's files."""
    return any(part == "__MACOSX" or (part.startswith(".") and part != "..") for part in name.parts)


class _Unpacker:
    def __init__(self, file: str, only: Collection[PurePosixPath] | None, head_bytes: int | None) -> None:
        self.files: Files = {}
        self._file, self._bytes, self._count = file, 0, 0
        self._head_bytes = head_bytes
        self._wanted = None if only is None else {place for name in only for place in (name, *name.parents)}

    def to_read(self, name: PurePosixPath, size: int) -> int:
        """How many of a file's bytes are needed."""
        return size if self._head_bytes is None or name.suffix.lower() in PACKED else min(size, self._head_bytes)

    def _is_wanted(self, name: PurePosixPath) -> bool:
        unpacked = name.with_suffix("") if name.suffix.lower() in STREAMS else name
        return self._wanted is None or unpacked in self._wanted

    def check_room(self, size: int) -> None:
        check_unpacked_size(self._file, self._bytes + size)

    def add(self, name: PurePosixPath, content: bytes, depth: int) -> None:
        self._bytes, self._count = self._bytes + len(content), self._count + 1
        self.check_room(0)
        limits.check_size(self._file, self._count, limits.MAX_FILES, "files")
        suffix = name.suffix.lower()
        if suffix not in PACKED:
            self.files[name] = content
            return
        if depth == MAX_DEPTH:
            what = f"archives lie more than {MAX_DEPTH} deep in each other"
            raise InputError(Problem(self._file, str(name), what, "Unpack it, and give the folder."))
        try:
            members = self._zipped(name, content) if suffix == ".zip" else self._compressed(name, content)
        except InputError:
            raise
        except _DAMAGED as error:
            what = f"the archive is damaged or has a password ({error})"
            raise InputError(Problem(self._file, str(name) * bool(depth), what, "Pack or fetch it again.")) from None
        for inner, unpacked in members.items():
            self.add(inner, unpacked, depth + 1)

    def _zipped(self, name: PurePosixPath, content: bytes) -> Files:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
            limits.check_size(self._file, self._count + len(entries), limits.MAX_FILES, "files")
            chosen = {}
            for entry in entries:
                inner = PurePosixPath(entry.filename.replace("\\", "/").lstrip("/"))
                if not entry.is_dir() and not _is_litter(inner) and self._is_wanted(name / inner):
                    chosen[name / inner] = entry
            self.check_room(sum(self.to_read(inner, entry.file_size) for inner, entry in chosen.items()))
            members = {}
            for inner, entry in chosen.items():
                with archive.open(entry) as stream:
                    members[inner] = stream.read(self.to_read(inner, entry.file_size))
            return members

    def _compressed(self, name: PurePosixPath, content: bytes) -> Files:
        stream: IO[bytes]
        with STREAMS[name.suffix.lower()](io.BytesIO(content)) as stream:
            # One byte more than there is room for is enough to refuse it.
            inner = name.with_suffix("")
            return {inner: stream.read(self.to_read(inner, MAX_UNPACKED_BYTES - self._bytes + 1))}
