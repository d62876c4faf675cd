"""A run for one day does not depend on the rows of another."""

import pandas as pd
import pytest

from tcr.errors import InputError
from tests.tasks.triangle import DAYS, run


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
