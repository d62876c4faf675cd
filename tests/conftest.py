import copy
import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest


def pytest_configure(config):
    """Prefect reads these when it is imported. No test may reach the developer's own server or database."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    home = os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="tcr-test-prefect-")
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    from tcr_flows.environment import keep_private, keep_quiet

    # A thread that has lost its server's address would otherwise start a server of its own, and hide the loss.
    os.environ["PREFECT_SERVER_EPHEMERAL_ENABLED"] = "false"
    keep_private()
    keep_quiet()
    # The tests' own processes fill the cores, and idle BLAS threads would spin beside them.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # The libraries bring millions of objects, which Python's default would search for garbage over and over.
    gc.set_threshold(100_000, 20, 20)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "prefect_api" in item.fixturenames:
            item.add_marker("servers")


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Where any warning is an error, a socket that an earlier test left to the collector would fail the wrong test."""

    def is_strict(test):
        return any(mark.args == ("error",) for mark in test.iter_markers("filterwarnings"))

    if nextitem is not None and is_strict(nextitem) and not is_strict(item):
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder of sample studies and public weather files, where one lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "studies").is_dir():
        pytest.skip("no ../shared folder beside the checkout")
    return folder


@pytest.fixture(scope="session")
def prefect_api():
    """The address of one temporary Prefect server for all tests."""
    from tcr_flows.server import TemporaryServer

    with TemporaryServer() as server:
        yield server.wait_for_url()


@pytest.fixture
def prefect_configured(prefect_api, monkeypatch):
    """Makes that server the configured one, for commands in this process and in its children."""
    monkeypatch.setenv("PREFECT_API_URL", prefect_api)
    return prefect_api


@pytest.fixture(scope="session")
def published_triangle(tmp_path_factory):
    """A folder with a three-bus `study.toml` and, in `store/`, one run of its three days. Leave it as it is."""
    from tests.tasks.triangle import run, write_triangle

    folder = tmp_path_factory.mktemp("triangle")
    write_triangle(folder)
    run(folder)
    return folder


@pytest.fixture
def triangle(published_triangle, tmp_path):
    return Path(shutil.copytree(published_triangle, tmp_path / "triangle"))


@pytest.fixture(scope="session", autouse=True)
def remembered_validations():
    """Hundreds of tests run the same tiny tables. Great Expectations judges each distinct one once."""
    from tcr_contracts import validation

    run_suite, results = validation.run_suite, {}

    def remembering(suite, frame, parameters):
        if len(frame) > 5000:
            return run_suite(suite, frame, parameters)
        key = repr((suite, frame.dtypes.to_dict(), parameters)), frame.to_csv(index=False)
        if key not in results:
            results[key] = run_suite(suite, frame, parameters)
        return copy.deepcopy(results[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validation, "run_suite", remembering)
        yield


@pytest.fixture
def unguarded(monkeypatch):
    """Skips the data contracts, which take most of a tiny run's time, in tests about something else."""
    monkeypatch.setattr("tcr_contracts.guards.validate", lambda *tables, **context: [])
