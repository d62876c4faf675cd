import re
from dataclasses import fields

import pyarrow.parquet as pq

from tcr.io.study.study_file import Inputs, StudyFile
from tcr.io.tabular.options import ReadOptions
from tcr.model.certificates import COLUMNS
from tcr.model.settings import Site
from tcr.store.manifest import Manifest
from tcr.store.out import write_out
from tests.flows.reference import PAGE, up_to_date
from tests.tasks.triangle import store_of


def listed(heading):
    """The names in the first column of the table under a heading."""
    section = PAGE.read_text("utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    return [name for cell in re.findall(r"^\| (.*?) \|", section, re.M) for name in re.findall(r"`\[?(\w+)", cell)]


def test_the_generated_parts_follow_the_commands_the_settings_and_the_contracts():
    page = PAGE.read_text("utf-8")
    assert page == up_to_date(page), "run `python -m tests.flows.reference`"


def test_every_key_of_the_study_file_and_of_run_json_is_listed():
    assert set(listed("Study file")) == StudyFile.model_fields.keys() - {"path"}
    assert set(listed("[inputs]")) == Inputs.model_fields.keys() - {"all_contingencies", "networks"}
    assert set(listed("[site]")) == Site.model_fields.keys()
    assert set(listed("[reading]")) == ReadOptions.model_fields.keys()
    assert set(listed("run.json")) == {field.name for field in fields(Manifest)} | {"format_version", "runs"}


def test_the_columns_listed_are_those_that_a_run_writes(published_triangle, tmp_path):
    store = store_of(published_triangle)
    write_out(store, store.runs(), tmp_path)
    written = {path.stem: set(pq.read_schema(path).names) for path in tmp_path.glob("*.parquet")}
    assert written.keys() == {*COLUMNS, "findings"}
    assert written == {name: set(listed(name)) for name in written}
