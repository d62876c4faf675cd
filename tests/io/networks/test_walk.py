"""The manual's walk from a folder of files to the files handed back runs as written."""

import re
import shlex
from pathlib import Path

import pytest

from tcr.store.store import DEFAULT_STORE, Store
from tests.tasks.triangle import tcr

PAGE = (Path(__file__).resolve().parents[3] / "docs" / "day-ahead.md").read_text()


def block(language):
    (text,) = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    return text


@pytest.mark.usefixtures("prefect_configured", "unguarded")
def test_the_walk_ends_in_files_that_give_the_certificates_flows(tmp_path, monkeypatch, capsys):
    pypowsybl = pytest.importorskip("pypowsybl")
    monkeypatch.chdir(tmp_path)
    exec(block("python"), {})
    Path("units.csv").write_text(block("csv"))
    Path("study.toml").write_text(block("toml"))
    for command in block("sh").splitlines():
        assert tcr(*shlex.split(command)[1:]) == 0, command
    said = " ".join(capsys.readouterr().out.split())
    assert "Repaired" in said
    assert "after the outage of" in said
    assert "not certified" not in said

    store = Store.open(DEFAULT_STORE)
    rows = store.read_run(store.runs()[-1])["constraints"].dropna(subset="contingency").query("time.dt.hour == 12")
    assert len(rows)
    for outage, line, stated_mw in rows[["contingency", "id", "value"]].to_numpy():
        grid = pypowsybl.network.load(tmp_path / "repaired" / "20260701_1230.xiidm")
        grid.update_branches(id=outage, connected1=False, connected2=False)
        pypowsybl.loadflow.run_dc(grid)
        assert grid.get_branches()["p1"][line] == pytest.approx(stated_mw, abs=0.01)
