"""A stage's output is stored under a key that stands for everything it was made from."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tcr.store.entry import Entry, Output
from tcr.store.files import FORMAT_VERSION, DamagedStoreError, move_into_place, value_digest
from tcr.store.writing import discard, draft_folder

if TYPE_CHECKING:
    from tcr.store.store import Store

# 128 bits: no two keys of a store will ever meet.
KEY_LENGTH = 32


def key_of(name: str, recipe: dict[str, Any]) -> str:
    # What was fetched has no code in its recipe and cannot be made again, so its key is the same in every version.
    version = FORMAT_VERSION if recipe["code"] else 1
    return value_digest([version, name, recipe])[:KEY_LENGTH]


def as_ingredient(entry: Entry) -> str:
    """How an earlier stage enters a recipe: as how it was made, and as what came out.

    The files it read are not part of this, so an edit that leaves its output the same goes no further. Its code and
    settings are, and those of the stages before it: a stored object brings its class's methods along.
    """
    recipe = entry.recipe
    earlier = [ingredient.partition(":")[0] for ingredient in recipe["inputs"].values()]
    making = value_digest([recipe["code"], recipe["libraries"], recipe["settings"], earlier])
    return f"{making[:KEY_LENGTH]}:{entry.digest}"


def find(store: Store, name: str, key: str) -> Entry | None:
    """The stored output, if there is one. Raises `DamagedStoreError` if it is not as it was written."""
    if not (folder := store.stage_folder(name, key)).exists():
        return None
    entry = Entry.read(folder)
    entry.require_intact()
    return entry


def last_attempt(store: Store, name: str, recipe: dict[str, Any]) -> Entry | None:
    """The newest output of this recipe that was cut short, if there is one and it is as it was written."""
    with suppress(DamagedStoreError):
        return find(store, name, key_of(name, _attempt(recipe, _count_attempts(store, name, recipe))))
    return None


def _attempt(recipe: dict[str, Any], number: int) -> dict[str, Any]:
    return recipe | {"cut_short": number}


def _count_attempts(store: Store, name: str, recipe: dict[str, Any]) -> int:
    count = 0
    while store.stage_folder(name, key_of(name, _attempt(recipe, count + 1))).exists():
        count += 1
    return count


def build(store: Store, name: str, recipe: dict[str, Any], compute: Callable[[Path], Output]) -> Entry:
    """Store what `compute` returns, with any files that it writes to the folder it is given."""
    with draft_folder(store) as draft:
        output = compute(draft)
        if output.is_cut_short:
            recipe = _attempt(recipe, _count_attempts(store, name, recipe) + 1)
        key = key_of(name, recipe)
        folder = store.stage_folder(name, key)
        Entry.write(draft, name, key, recipe, output)
        discard(store, folder)
        move_into_place(draft, folder)
    return Entry.read(folder)
