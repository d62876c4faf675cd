"""What code a stage runs, found by reading its source, so that a cached stage imports nothing."""

from __future__ import annotations

import ast
import hashlib
import importlib
import importlib.metadata
import importlib.util
import os
import re
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tcr.store.files import file_digest, value_digest

PROJECT_PACKAGES = ("tcr", "tcr_contracts", "tcr_tasks")
# Python 3.11 can raise SystemError when two threads parse at once, as those of a Dask worker would.
_PARSING = threading.Lock()


@dataclass(frozen=True)
class Code:
    """The digest of a module and of every project module that it imports, and the versions of their libraries."""

    digest: str
    libraries: dict[str, str]


@dataclass(frozen=True)
class _Source:
    digest: str
    imports: frozenset[str]
    settings: ast.expr | None


@cache
def fingerprint(module: str) -> Code:
    sources, libraries = reach(module)
    versions = {name: library_version(name) for name in sorted(libraries - sys.stdlib_module_names)}
    return Code(value_digest(sources), {"python": "{}.{}".format(*sys.version_info)} | versions)


def reach(module: str) -> tuple[dict[str, str], set[str]]:
    """The digest of each project module that `module` can come to run, and the other packages that those import."""
    sources: dict[str, str] = {}
    libraries, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        package = name.partition(".")[0]
        if package not in PROJECT_PACKAGES:
            libraries.add(package)
        elif name not in sources and (source := _read(name)):
            sources[name] = source.digest
            waiting += [*source.imports, name.rpartition(".")[0] or name]
    return sources, libraries


def declared_settings(module: str) -> tuple[str, ...]:
    """A module's `SETTINGS`. It is imported only if they are not spelt out."""
    source = _read(module)
    try:
        return tuple(ast.literal_eval(source.settings if source and source.settings else ""))
    except (ValueError, SyntaxError):
        return tuple(importlib.import_module(module).SETTINGS)


@cache
def library_version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return ""


def _locate(module: str) -> Path | None:
    package, *parts = module.split(".")
    path = _home(package).joinpath(*parts)
    # Names are compared as listed, since some file systems would take a class `Study` for the module study.py.
    if not {path.name, f"{path.name}.py"} & _listing(path.parent):
        return None
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


@cache
def _home(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    assert spec is not None
    return Path(str(spec.origin)).parent


@cache
def _listing(folder: Path) -> frozenset[str]:
    return frozenset(os.listdir(folder) if folder.is_dir() else ())


@cache
def _read(module: str) -> _Source | None:
    """None where the name is not a module, but something that a module holds."""
    if (path := _locate(module)) is None:
        return None
    text = path.read_bytes()
    tree, digests = _parse_head(text), [hashlib.sha256(text).hexdigest()]
    package = module
    if path.name == "__init__.py":
        digests += [file_digest(data) for kind in ("csv", "json") for data in sorted(path.parent.glob(f"*.{kind}"))]
    else:
        package = module.rpartition(".")[0]
    imports = set(_imports(tree, package))
    if "pkgutil" in imports:
        # It finds modules by listing a package, so it may load any module of a package that it names.
        imports |= {member for name in imports for member in _members(name)}
    return _Source(value_digest(digests), frozenset(imports), _assigned(tree, "SETTINGS"))


def _parse_head(text: bytes) -> ast.Module:
    """The syntax of a module as far as its last import or `SETTINGS`. The rest would take most of the time."""
    last = max(text.rfind(b"import "), text.rfind(b"SETTINGS"), 0)
    following = re.compile(rb"\n\n(?=@|def |class )").search(text, last)
    with _PARSING:
        try:
            return ast.parse(text[: following.end()] if following else text)
        except SyntaxError:  # the cut fell inside a string
            return ast.parse(text)


def _members(package: str) -> list[str]:
    path = _locate(package) if package.partition(".")[0] in PROJECT_PACKAGES else None
    if path is None or path.name != "__init__.py":
        return []
    return [f"{package}.{member.stem}" for member in path.parent.glob("[!_]*.py")]


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    """Every import that can run, those inside functions included."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
    elif isinstance(node, ast.If) and getattr(node.test, "id", None) == "TYPE_CHECKING":
        for statement in node.orelse:
            yield from _imports(statement, package)
    else:
        for block in ("body", "orelse", "handlers", "finalbody", "cases"):
            for statement in getattr(node, block, ()):
                yield from _imports(statement, package)


def _assigned(tree: ast.Module, name: str) -> ast.expr | None:
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if getattr(target, "id", None) == name:
                return node.value
    return None
