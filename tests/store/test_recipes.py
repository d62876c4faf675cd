"""The manual's ways of reading a store, on names that look like something else."""

import shutil

import duckdb
import pytest

from tcr.store.store import Store
from tests.tasks.triangle import DAYS, store_of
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
