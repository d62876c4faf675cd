"""A model that lives: elements go and are renamed between one day's run and the next."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.model.schedule import tabulate
from tcr.reports.reading.findings import compare_findings, earlier_findings
from tcr.store.model import StoredModel
from tests.tasks.triangle import DAYS, edit, run, store_of, write_triangle

DAY_TWO = pd.to_datetime(DAYS[1:], utc=True)


@pytest.mark.parametrize("wide", [False, True])
def test_an_earlier_day_may_name_a_unit_and_a_bus_that_have_gone(triangle, wide):
    for name, key, gone in (("candidates", "unit", "retired"), ("loads", "bus", 9)):
        table = pd.read_csv(triangle / f"{name}.csv")
        table = pd.concat([table, table.iloc[:1].assign(**{key: gone, "p_mw": 5.0})])
        if wide and name == "candidates":
            table = table.pivot(index="time", columns="unit", values="p_mw").reset_index()
        table.to_csv(triangle / f"{name}.csv", index=False)
    published = run(triangle, DAYS[1])
    assert published.dates == [DAYS[1]]
    assert any("another day's rows are at fault" in warning for warning in published.warnings)
    with pytest.raises(InputError, match="retired"):
        run(triangle, DAYS[0])


def test_a_renamed_line_and_unit_keep_their_findings_their_score_and_their_ramp(tmp_path):
    plain, renamed = (write_triangle(tmp_path / name, ramp_mw_per_h=8) for name in ("plain", "renamed"))
    first = run(plain, DAYS[0])
    shutil.copytree(plain / "store", renamed / "store")
    (renamed / "aliases.csv").write_text("old,new,kind\n2,Ridge,line\ndear,Peaker,\n")
    edit(renamed / "study.toml", "[inputs]", '[inputs]\naliases = "aliases.csv"')
    expected, second, store = run(plain, DAYS[1]), run(renamed, DAYS[1]), store_of(renamed)

    findings = compare_findings(earlier_findings(store, first, second), store.findings(second))
    assert findings[["id", "change"]].to_numpy().tolist() == [["Ridge", ""]]
    scores = store.load(second, "feedback").score, store_of(plain).load(expected, "feedback").score
    pd.testing.assert_frame_equal(scores[0].hours, scores[1].hours)
    model = StoredModel.of(store, second)
    schedule = tabulate(model.case, model.candidates(*DAY_TWO), None, store.load(second, "previous"))
    assert not np.isnan(schedule.previous_mw[0]).any()
