"""A few lines to rate."""

import numpy as np
import pandas as pd

from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.physics.ampacity.ratings import rate_lines


def rate(weather, static_mw=100.0, settings=None, terminal_mw=np.inf, **columns):
    """Weather ratings of lines "1", "2", ... with the given columns of a lines table."""
    count = max([np.size(static_mw), *map(np.size, columns.values())])
    ids = [str(number + 1) for number in range(count)]
    lines = pd.DataFrame({"rating_mw": static_mw, "terminal_mw": terminal_mw}, index=ids)
    lines = lines.assign(from_bus="a", to_bus="b", tap=1.0, shift_deg=0.0)
    network = Network(100.0, pd.DataFrame(index=["a", "b"]), lines, pd.DataFrame())
    return rate_lines(network, pd.DataFrame({"line": ids} | columns), weather, settings or Settings())
