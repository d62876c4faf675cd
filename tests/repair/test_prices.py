"""Prices must prove the optimum even where some rows are far steeper than others."""

from pathlib import Path

import numpy as np
import pytest

import tcr
from tcr.repair.highs import empty_model, sharpen_prices

STUDY = Path(__file__).parents[3] / "shared/failing/verifier/false-gap/study.toml"


def test_the_tolerance_follows_the_steepest_row_so_far():
    highs, tolerances = empty_model(), []
    for entries in ([0.5], [1.0, -100.0], [2.0], [1e6]):
        sharpen_prices(highs, np.array(entries))
        tolerances.append(highs.getOptionValue("dual_feasibility_tolerance")[1])
    assert tolerances == pytest.approx([1e-7, 1e-9, 1e-9, 1e-10], rel=1e-6, abs=0)


@pytest.mark.skipif(not STUDY.exists(), reason="needs the sample studies in ../shared")
def test_curative_moves_with_a_stepped_shifter_verify():
    study = tcr.load_study(STUDY)
    calibration = tcr.calibrate(study)
    assert tcr.verify(study, calibration, tcr.repair_dispatch(study, calibration)) == []
