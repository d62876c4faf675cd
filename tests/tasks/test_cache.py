import shutil
import subprocess
import sys

import pytest

from tcr.errors import InputError
from tcr.model.settings import Settings
from tcr.store import cache, fingerprint
from tests.tasks.triangle import DAYS, content, edit, edit_table, flip_byte, recomputed, run, set_setting, store_of

pytestmark = pytest.mark.usefixtures("unguarded")

AFTER_RESIDUALS = {"discovery", "calibration", "repair"}


def test_a_second_run_recomputes_nothing_even_in_another_folder_with_newer_files(triangle):
    (triangle / "loads.csv").touch()
    first, second = store_of(triangle).runs()[0], run(triangle)
    assert recomputed(first) >= {"weather", "ampacity", "residuals", *AFTER_RESIDUALS}
    assert recomputed(second) == set()
    assert [stage.key for stage in second.stages] == [stage.key for stage in first.stages]


@pytest.mark.parametrize(
    ("table", "column", "expected"),
    [
        ("candidates", "p_mw", {"candidates", "inputs", "repair"}),
        ("loads", "p_mw", {"loads", "inputs", "repair"}),
        ("measurements", "value", {"measurements", "inputs", "residuals", *AFTER_RESIDUALS}),
        ("weather", "temp_air", {"weather", "ampacity", *AFTER_RESIDUALS}),
        ("units", "cost_up", {"network", "grid", "inputs", "repair"}),
        ("lines", "azimuth_deg", {"lines", "ampacity", *AFTER_RESIDUALS}),
    ],
)
def test_an_edited_input_recomputes_exactly_the_stages_after_it(triangle, table, column, expected):
    edit_table(triangle / f"{table}.csv", column, 0, 1)
    assert recomputed(run(triangle)) == expected


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('objective = "quadratic"', {"repair"}),
        # The risk sets how many error samples the calibration draws.
        ("risk = 0.1", {"forecast_errors", "calibration", "repair"}),
        ("fdr = 0.05", AFTER_RESIDUALS),
        ("seed = 1", {"forecast_errors", "calibration", "repair"}),
        ("reference_temp_c = 30", {"ampacity", *AFTER_RESIDUALS}),
    ],
)
def test_an_edited_setting_recomputes_exactly_the_stages_that_follow_from_it(triangle, line, expected):
    set_setting(triangle, line)
    assert recomputed(run(triangle)) == expected


@pytest.fixture
def fresh_fingerprints():
    def forget():
        fingerprint.fingerprint.cache_clear()
        fingerprint._read.cache_clear()

    forget()
    yield
    forget()


@pytest.mark.usefixtures("fresh_fingerprints")
@pytest.mark.parametrize(
    ("module", "expected"),
    [("tcr.repair.highs", {"repair"}), ("tcr.calibration.baselines", {"calibration", "repair"})],
)
def test_edited_code_recomputes_the_stages_that_import_it_however_indirectly(triangle, monkeypatch, module, expected):
    locate, edited = fingerprint._locate, triangle / "edited.py"
    edited.write_text(locate(module).read_text() + "\nEDITED = True\n")
    monkeypatch.setattr(fingerprint, "_locate", lambda name: edited if name == module else locate(name))
    assert recomputed(run(triangle)) == expected


def test_a_stages_key_covers_every_project_module_that_it_loads():
    """Python's own record of what was imported, against what reading the source found."""
    script = """
import ast, importlib, inspect, sys
from tcr.store.fingerprint import PROJECT_PACKAGES, reach
def ours():
    return {name for name in sys.modules if name.partition(".")[0] in PROJECT_PACKAGES}
for stage in [f"tcr_tasks.{name}" for name in sys.argv[1:]]:
    for name in ours():
        del sys.modules[name]
    for function in ast.parse(inspect.getsource(importlib.import_module(stage))).body:
        for line in function.body if isinstance(function, ast.FunctionDef) else ():
            if isinstance(line, ast.ImportFrom):
                exec(ast.unparse(line), {})
    assert ours() <= reach(stage)[0].keys(), (stage, ours() - reach(stage)[0].keys())
print(stage)
"""
    stages = ["network", "tables", "ampacity", "discovery", "calibration", "repair"]
    done = subprocess.run([sys.executable, "-c", script, *stages], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("tcr_tasks.repair", "")


@pytest.mark.usefixtures("fresh_fingerprints")
def test_a_new_version_of_a_library_recomputes_the_stages_that_use_it(triangle, monkeypatch):
    version = fingerprint.library_version
    monkeypatch.setattr(fingerprint, "library_version", lambda name: "0" if name == "highspy" else version(name))
    assert recomputed(run(triangle)) == {"repair"}


@pytest.mark.parametrize("method", ["tcr", "paper", "robust"])
def test_no_stage_reads_a_setting_that_its_key_lacks(triangle, monkeypatch, method):
    """A setting may also reach a key through an earlier stage, or as `history_days` does, through a time."""
    shutil.rmtree(triangle / "store")
    set_setting(triangle, f'method = "{method}"')
    read, active, plain = {}, [], Settings.__getattribute__

    def spy(self, name):
        if active and name in Settings.model_fields:
            read.setdefault(active[-1], set()).add(name)
        return plain(self, name)

    def watching(store, name, *more):
        active.append(name)
        entry = build(store, name, *more)
        active.pop()
        return entry

    build = cache.build
    monkeypatch.setattr(cache, "build", watching)
    monkeypatch.setattr(Settings, "__getattribute__", spy)
    manifest = run(triangle)

    def keyed(name):
        recipe = store_of(triangle).entry(manifest, name).recipe
        return set(recipe["settings"]).union(*map(keyed, recipe["inputs"]))

    assert "method" in read["discovery"]
    assert {name: names - keyed(name) for name, names in read.items() if names - keyed(name)} == {}


def test_a_missing_or_damaged_stage_file_is_rebuilt_to_the_same_bytes(triangle):
    store = store_of(triangle)
    first = store.runs()[0]
    folder = {stage.name: store.stage_folder(stage.name, stage.key) for stage in first.stages}
    flip_byte(next(folder["weather"].glob("*.parquet")))
    next(folder["calibration"].glob("*.parquet")).unlink()
    (folder["discovery"] / "stage.json").write_text("")
    shutil.rmtree(folder["repair"])
    second = run(triangle)
    assert recomputed(second) == {"weather", "discovery", "calibration", "repair"}
    assert [stage.digest for stage in second.stages] == [stage.digest for stage in first.stages]


def test_a_cached_run_loads_neither_the_science_nor_a_stages_data(triangle):
    script = """
import sys, pathlib
from tests.tasks.triangle import recomputed, run
assert not recomputed(run(pathlib.Path(sys.argv[1])))
heavy = {"scipy", "pvlib", "highspy", "great_expectations", "prefect", "pandapower", "tcr.store.codec"}
print(sorted(heavy & set(sys.modules)))
"""
    root = __file__.removesuffix("test_cache.py") + "../.."
    done = subprocess.run([sys.executable, "-c", script, triangle], cwd=root, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")


def test_readings_from_the_repaired_hours_on_change_nothing(triangle):
    before = run(triangle, DAYS[1])
    edit_table(triangle / "measurements.csv", "value", slice(11 * 24, None), -30)
    assert content(run(triangle, DAYS[1])) == content(before)
    edit_table(triangle / "measurements.csv", "value", 11 * 24 - 1, -0.5)
    assert content(run(triangle, DAYS[1])) != content(before)


def test_an_input_that_changes_while_it_is_read_is_not_cached_under_its_old_digest(triangle, monkeypatch):
    from tcr.io.study import tables

    read = tables.read_input

    def read_after_a_change(*arguments, **named):
        edit(triangle / "lines.csv", "45", "10")
        return read(*arguments, **named)

    edit(triangle / "lines.csv", "90", "45")
    monkeypatch.setattr(tables, "read_input", read_after_a_change)
    with pytest.raises(InputError, match="lines input changed while it was read"):
        run(triangle)
    assert len(list(triangle.glob("store/stages/lines/*"))) == 1


@pytest.mark.parametrize(
    "source",
    [
        "import a\n\n\ndef f():\n    pass\n\n\ndef g():\n    import b\n\n\nclass C:\n    pass\n",
        'import a\nimport b\nTEXT = """\n\ndef not_code(\n"""\n',
    ],
)
def test_reading_only_a_modules_head_loses_no_import(source):
    assert set(fingerprint._imports(fingerprint._parse_head(source.encode()), "")) == {"a", "b"}
