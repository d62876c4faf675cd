"""The manual lists the code that the verifier shares with the repair, since a fault there would pass both."""

import re
from pathlib import Path

import grimp

MANUAL = Path(__file__).parents[2] / "docs" / "verifying.md"


def reached_from(graph, *names):
    """The modules that these packages or modules import, at any remove."""
    own = {module for module in graph.modules if covers(names, module)}
    reached = own.union(*(graph.find_upstream_modules(module) for module in own))
    return {module for module in reached if not graph.find_children(module)}


def covers(names, module):
    return any(f"{module}.".startswith(f"{name}.") for name in names)


def test_the_manual_lists_all_the_shared_code_and_no_other():
    section = MANUAL.read_text().split("## What it shares with the repair")[1].split("\n## ")[0]
    paths = re.findall(r"`(tcr/[\w/]+?)(?:\.py|/)`", section)
    listed = [path.replace("/", ".") for path in paths]
    graph = grimp.build_graph("tcr", cache_dir=None)
    shared = reached_from(graph, "tcr.verifier") & reached_from(graph, "tcr.certificate")
    assert sorted(module for module in shared if not covers(listed, module)) == []

    makes_their_input = {"tcr.store.model", "tcr.calibration", "tcr.io"}
    idle = [name for name in listed if not any(covers([name], module) for module in shared | makes_their_input)]
    assert idle == []
