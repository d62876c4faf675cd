import pickle
from pathlib import Path

import pytest

from tcr.io.networks import read

_NETWORKS = {}


@pytest.fixture(autouse=True)
def _each_grid_read_once(request):
    """Hundreds of tests write the same grid beside the table that they are about. Those of the readers read afresh."""
    if Path(request.path).parent.name in ("networks", "psse"):
        yield
        return
    read_afresh = read._read_single

    def remembered(suffix, content, file):
        if (suffix, content) not in _NETWORKS:
            _NETWORKS[suffix, content] = pickle.dumps(read_afresh(suffix, content, file))
        return pickle.loads(_NETWORKS[suffix, content])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(read, "_read_single", remembered)
        yield
