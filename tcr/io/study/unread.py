"""What a file says outside the cells that are read, where that would change their meaning."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tcr.arrays import Bools, Ints
from tcr.errors import Problem
from tcr.io.study.layout import Layout
from tcr.io.study.schemas import Schema
from tcr.io.tabular.problems import MAX_OF_A_KIND, refuse
from tcr.io.tabular.raw import RawTable, cell_text, recoded
from tcr.io.tabular.unit_names import unit_mentioned, unit_named
from tcr.names import bare_name, listed, normal_name, quoted

_UNIT = re.compile(r"[kmg]?(w|var)h?|pu|deg|c|mm|ohmkm|(eur|usd|gbp)mwh")
_UNIT_COLUMN = re.compile(r"unit(?!s?(name|id|type|code|no)|y|ed)|uom|^e[gn]*u$|einheit|unidad|eenheid|^dimension$")
_MOST_DESCRIPTIONS = 100_000  # more than a grid has meters
_DASHES = ["-", "--", "–", "—"]


def without_units_row(table: RawTable, layout: Layout, schema: Schema) -> RawTable:
    """Skip a row such as `,,MW,Mvar` under the header, provided that it states the units which the names do."""
    if table.frame.empty:
        return table
    quantities = {
        header: group.keys.get("kind", name) for group in layout.groups for name, header in group.headers.items()
    }
    first = table.frame.iloc[0]
    units = {header: unit for header in quantities if (unit := bare_name(cell_text(first[header])))}
    has_text = units or any(bare_name(cell_text(cell)) for cell in first)
    if has_text and not (units and all(_UNIT.fullmatch(unit) or unit_named(unit) for unit in units.values())):
        return table
    is_first = np.arange(len(table.frame)) == 0
    for header, unit in units.items():
        words = quantities[header].split("_")
        per_hour = words[0] in ("cost", "ramp") and unit.endswith(("mwh", "mvarh"))
        is_own = unit in (words[-1], "".join(words[-2:])) or unit_named(unit) == (unit_named(words[-1]) or "")
        if not is_own and not per_hour and "tag" not in schema.keys:  # a tag has a scale of its own
            cure = "Convert the column to the unit that its name gives, and delete this row."
            refuse(table.problems(header, is_first, f"is not the unit of {quantities[header]}", cure))
    return table.without(is_first, "a row of units skipped")


def foreign_units(table: RawTable, layout: Layout, schema: Schema) -> tuple[list[Problem], list[str]]:
    """Problems where a column of units, as historians export it, gives a row another unit than its own, and warnings.

    Such a column is known by its name, or by holding nothing but units.
    """
    problems, warnings = [], []
    for header in layout.unused if "tag" not in schema.keys else ():
        is_named = _UNIT_COLUMN.search(bare_name(header)) is not None
        is_text = isinstance(table.first_cell(header), str)
        if not is_named and not (is_text and len(table.distinct(header)[1]) <= _MOST_DESCRIPTIONS):
            continue
        texts = table.texts(header)
        units = [unit_named(text) for text in texts.categories]
        if not is_named and not all(units):
            mentioned = recoded(texts.codes, [unit_mentioned(text) for text in texts.categories])
            if schema.contract.readings and (foreign := _is_foreign(table, layout, schema, mentioned)).any():
                warnings.append(
                    f"column {quoted(header)} is not read, but {quoted(texts[foreign.argmax()])} names another unit "
                    "than its row's. If that is so, convert the rows"
                )
            continue
        foreign = _is_foreign(table, layout, schema, recoded(texts.codes, units))
        first_of_each = ~pd.Series(np.where(foreign, texts.codes, -1)).duplicated().to_numpy()
        if is_named or any(len(text) > 1 for text in texts.categories):
            cure = "Convert these rows to MW, Mvar or per unit, and correct this column."
            cure += " Amperes are read as the kinds rating_a and current_a." * (schema.name == "measurements")
            problems += table.problems(header, foreign & first_of_each, "is a unit that is not read here", cure)
        elif foreign.any():  # a lone A may be a phase or a grade
            warnings.append(
                f"column {quoted(header)} is not read. If it says amperes, volts or watts, convert the rows"
            )
        if unknown := [
            text for text, unit in zip(texts.categories, units, strict=True) if not unit and bare_name(text)
        ]:
            warnings.append(f"column {quoted(header)} is not read: if {listed(unknown, 3)} is a unit, convert the rows")
    return problems, warnings


def _is_foreign(table: RawTable, layout: Layout, schema: Schema, units: pd.Categorical) -> Bools:
    """Which rows have a unit that neither their kind nor any of their columns is in."""
    if "kind" in layout.labels and "value" in schema.columns:
        kinds = table.texts(layout.labels["kind"])
        quantities, kind = [[normal_name(text)] for text in kinds.categories], kinds.codes
    else:
        quantities, kind = [list(layout.groups[0].headers)], np.zeros(len(units), int)
    own = [{unit_named(name.rpartition("_")[2]) for name in names} for names in quantities]
    for names, allowed in zip(quantities, own, strict=True):
        if any("rating_mw" in name for name in names):
            allowed.add("MVA")  # as the network's own ratings are
    foreign = np.zeros((len(own) + 1, len(units.categories) + 1), bool)
    foreign[:-1, :-1] = np.reshape(
        [unit not in allowed for allowed in own for unit in units.categories], foreign[:-1, :-1].shape
    )
    return foreign[kind, units.codes]


def doubtful_dashes(table: RawTable, layout: Layout, schema: Schema, numbers: pd.DataFrame) -> list[Problem]:
    """A spreadsheet's accounting format writes zero as a dash. Taken for a blank, it would lift a bound of zero."""
    optional = {number.name for number in schema.numbers if number.name not in schema.required}
    found: list[Problem] = []
    for header in (header for group in layout.groups for name, header in group.headers.items() if name in optional):
        if len(found) < MAX_OF_A_KIND and numbers[header].isna().any():
            dashes = np.asarray(table.texts(header).isin(_DASHES))
            found += table.problems(header, dashes, "could mean zero or no value", "Write 0, or leave the cell empty.")
    return found


def unused_codes(table: RawTable, layout: Layout) -> Ints:
    """A number for each row, the same wherever the unused columns hold the same."""
    codes = np.zeros(len(table.frame), np.int64)
    for header in layout.unused:
        own, values = table.distinct(header)
        codes = pd.factorize(codes * (len(values) + 1) + own)[0]
    return codes
