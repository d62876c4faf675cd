"""The manual's ways of reading a store, on names that look like something else."""

import shutil

import duckdb
import pandas as pd
import pytest

from tcr.store.store import Store
from tests.tasks.triangle import DAYS, edit, run, store_of, tcr
from tests.test_docs import blocks


@pytest.mark.parametrize("names", [["2026"], ["007", "7"], ["2026-07-11"], ["1e5"], ["true"], ["Süd/Ost 50%", "north"]])
def test_a_study_is_found_under_its_name(published_triangle, tmp_path, monkeypatch, names):
    monkeypatch.chdir(tmp_path)
    for name in names:
        path = Store(tmp_path / "tcr-store").current_path(name, DAYS[0])
        path.parent.mkdir(parents=True)
        shutil.copy(store_of(published_triangle).current_path("triangle", DAYS[0]), path)
    (python,), (sql,) = (blocks("docs/store.md", language) for language in ("python", "sql"))
    found = {}
    exec(python.replace("demo", names[0]), found)
    assert (set(found["hours"]["study"]), len(found["setpoints"])) == ({names[0]}, 48)
    costs = duckdb.sql(sql.replace("demo", names[0])).df()["cost"]
    assert costs.sum() == pytest.approx(found["hours"]["cost"].sum())


def test_a_reader_that_guesses_types_finds_a_study_named_by_a_number(triangle):
    edit(triangle / "study.toml", 'name = "triangle"', 'name = "2026"')
    shutil.rmtree(triangle / "store")
    run(triangle, DAYS[0])
    dataset = triangle / "store" / "certificates"
    hours = pd.read_parquet(dataset, filters=[("study", "==", "2026")])
    assert len(hours) == len(pd.read_parquet(dataset)) == 24
    query = f"select count(*) from read_parquet('{dataset}/**/*.parquet', union_by_name = true) where study = '2026'"
    assert duckdb.sql(query).fetchall() == [(24,)]
    assert tcr("verify", "--store", triangle / "store") == 0

    store = store_of(triangle)
    shutil.copy(store.current_path("2026", DAYS[0]), store.placeholder_path)
    assert tcr("verify", "--store", triangle / "store") != 0
