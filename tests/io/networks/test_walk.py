"""The manual's walk from a PSS/E file to a certificate runs as written."""

import re
import shlex
from pathlib import Path

import pytest

from tests.tasks.triangle import tcr

PAGE = (Path(__file__).resolve().parents[3] / "docs" / "networks.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.usefixtures("prefect_configured", "unguarded")
def test_the_walk_ends_in_a_verified_repair(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pypowsybl")
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("python")), {})
    Path("study.toml").write_text(blocks("toml")[0])
    for command in blocks("sh")[0].splitlines():
        assert tcr(*shlex.split(command)[1:]) == 0, command
    said = " ".join(capsys.readouterr().out.split())
    assert "Repaired" in said
    assert "after the outage of" in said
