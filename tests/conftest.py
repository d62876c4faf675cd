from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of sample studies and public weather files, where one lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "studies").is_dir():
        pytest.skip("no ../shared folder beside the checkout")
    return folder
