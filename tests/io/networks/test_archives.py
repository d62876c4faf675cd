import bz2
import gzip
import io
import sys
import zipfile
from pathlib import Path

import pytest

import tcr
from tcr.io.networks import archives
from tcr.io.networks.formats import library_versions
from tcr.io.tabular import limits
from tests.io.networks.cases import case, read, refusal

CASE = case().encode()


def zipped(files):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return archive.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("grid.m.gz", gzip.compress(CASE)),
        ("grid.m.bz2", bz2.compress(CASE)),
        ("grid.zip", zipped({"case/grid.m": CASE, "__MACOSX/case/._grid.m": b"\0", "README.txt": b"notes"})),
        ("grid.zip", zipped({"inner.zip": zipped({"../../grid.m": CASE})})),
    ],
    ids=["gzip", "bzip2", "zip from a Mac", "zip in a zip"],
)
def test_a_packed_network_is_read_and_nothing_is_written(tmp_path, name, content):
    assert len(read(tmp_path, content, name).lines) == 1
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("grid.zip", zipped({"a.m": CASE, "b.raw": b""}), "several files that may be a network: a.m, b.raw"),
        ("grid.zip", zipped({"notes.txt": b""}), "has no bus.csv"),
        ("grid.zip", zipped({"grid.m": CASE})[:-30], "damaged"),
        ("grid.m.gz", CASE, "damaged"),
        ("grid.m.gz", gzip.compress(bytes(20_000)), "limit of 10,000 bytes"),
        ("grid.zip", zipped({f"{k}.zip": zipped({"a.xml": bytes(4000)}) for k in range(3)}), "limit of 10,000 bytes"),
        ("grid.zip", zipped({str(k): b"" for k in range(30)}), "limit of 20"),
        ("grid.zip", zipped({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({})})})}), "deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_archive_beyond_the_limits_or_without_one_network_is_refused(tmp_path, monkeypatch, name, content, words):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_FILES", 20)
    assert words in refusal(tmp_path, content, name)


@pytest.mark.parametrize(
    ("name", "package", "extra"), [("grid.uct", "pypowsybl", "powsybl"), ("grid.nc", "pypsa", "pypsa")]
)
def test_without_the_extra_the_message_gives_the_command(tmp_path, monkeypatch, name, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    message = refusal(tmp_path, "##C", name)
    assert "pip install" in message
    assert f"{Path(tcr.__file__).resolve().parents[1]}[{extra}]" in message


def test_the_libraries_have_a_version_only_for_their_formats():
    assert library_versions("grid.raw")["pypowsybl"] == pytest.importorskip("pypowsybl").__version__
    assert library_versions("grid.m") == {}
