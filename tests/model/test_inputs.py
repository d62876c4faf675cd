"""An input is declared once, and what its declaration forgets fails loudly."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import tcr
from tcr.discovery.residuals import compute_residuals
from tcr.io.study.study_file import Inputs, Reading
from tcr.io.study.tables import function_named
from tcr.model.case import Case
from tcr.model.catalogue import CONTRACTS
from tcr.model.inputs import INPUTS, InputTable, declare, used_by, with_table_fields
from tcr.model.study import Study
from tcr.physics.ampacity.ratings import rate_lines


def fields(holder):
    return [field.name for field in dataclasses.fields(holder)]


def source_of(*packages):
    root = Path(tcr.__file__).parent
    return "".join(path.read_text() for package in packages for path in (root / package).rglob("*.py"))


@pytest.mark.parametrize("table", INPUTS.values(), ids=INPUTS)
def test_a_table_has_a_contract_a_key_and_a_reader_that_takes_its_needs(table):
    assert not CONTRACTS[table.name].computed
    assert table.name in Inputs.model_fields
    assert table.name in Reading.model_fields
    inspect.signature(function_named(table.check)).bind("rows", "network", *table.needs)
    for name in filter(None, (table.amend, table.rewrite)):
        inspect.signature(function_named(name)).bind("changed", "table")


def test_the_history_and_the_ratings_take_their_tables():
    assert set(used_by("history")) <= set(inspect.signature(compute_residuals).parameters)
    assert set(used_by("ratings")) <= set(inspect.signature(rate_lines).parameters)


@pytest.mark.parametrize("name", used_by("case"))
def test_the_repair_and_the_verifier_both_read_a_table_of_the_case(name):
    read = re.compile(rf"case\.{name}\b")
    assert read.search(source_of("model", "physics", "limits", "certificate"))
    assert read.search(source_of("model", "verifier"))


def test_released_fields_keep_their_positions():
    assert fields(Case)[:10] == [
        *("network", "model", "physics", "contingencies", "settings", "step_h"),
        *("switching", "shifters", "links", "supply"),
    ]
    assert fields(Study)[:7] == ["network", "candidates", "loads", "measurements", "weather", "lines", "contingencies"]


def test_a_new_table_becomes_a_last_field():
    @dataclasses.dataclass(frozen=True)
    @with_table_fields(["known", "new"])
    class Holder:
        known: int

    assert fields(Holder) == ["known", "new"]
    assert Holder(1).new is None
    assert dataclasses.replace(Holder(1), new=2) == Holder(1, 2)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([InputTable("a", "m:f")], "never used"),
        ([InputTable("a", "m:f", ("b",), ("case",)), InputTable("b", "m:f")], "no earlier table"),
        ([InputTable("a", "m:f", used_by=("repair",))], "not among"),
        ([InputTable("a", "m:f", used_by=("case",)), InputTable("b", "m:f", amend="m:g")], "must stand before"),
    ],
)
def test_a_faulty_declaration_is_refused(tables, words):
    with pytest.raises(ValueError, match=words):
        declare(*tables)
