"""The table of limits that are not enforced."""

import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.study import unmonitored
from tcr.io.study.gather import gather
from tcr.io.study.schemas import schema_of
from tcr.io.tabular.options import ReadOptions
from tcr.model.contingency import Contingency
from tests.io.networks.psse.cases import branch, network_of

OUTAGES = ("L-1-2-2", Contingency("storm", ("L-1-2-1", "L-1-2-2")))


@pytest.fixture
def checked(tmp_path):
    network = network_of(tmp_path, branch="\n".join(branch(1, 2, circuit) for circuit in (1, 2, 3)))

    def check(*rows):
        frame = pd.DataFrame(rows, columns=["line", "contingency"])
        gathered = gather(frame, schema_of("unmonitored"), "UTC", ReadOptions())
        return unmonitored.check_unmonitored(gathered, network, OUTAGES).frame.to_numpy().tolist()

    return check


def test_a_line_that_is_never_monitored_needs_no_pairs(checked):
    rows = checked(("L-1-2-3", "L-2-1-2"), ("L-1-2-1", "storm"), ("L-1-2-1", None), ("L-1-2-3", "Storm"))
    assert rows == [["L-1-2-1", None], ["L-1-2-3", "L-1-2-2"], ["L-1-2-3", "storm"]]


def test_an_unknown_outage_is_refused(checked):
    with pytest.raises(InputError, match="'flood' is not a contingency of the study"):
        checked(("L-1-2-1", "flood"))
