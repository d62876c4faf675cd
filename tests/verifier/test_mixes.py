"""The repair and the verifier share no code, so each tests the other, on any mix of features."""

import pytest

from tcr.certificate.batch import repair_hours
from tcr.verifier.verify import examine
from tests.verifier.mixes import ERRORS, FEATURES, OPTIONS, mix

# The last three have a slope that is zero but for rounding, voltages after an outage that needs curative moves in some
# hours only, and an infeasible hour whose other outages are left uncured.
SEEDS = (*range(18), 68, 176, 181)


@pytest.mark.parametrize("seed", SEEDS)
def test_sound_certificates_pass(seed):
    sample, belief, _ = mix(seed)
    certificates = repair_hours(sample.case, belief, sample.candidates, sample.loads)
    assert (len(certificates.decisions), sample.faults(certificates, belief)) == (3, [])


def test_the_seeds_reach_every_feature():
    reached = {name for seed in SEEDS for name in mix(seed)[2]}
    assert reached == {
        *FEATURES,
        *ERRORS,
        *OPTIONS,
        "l1",
        "quadratic",
        "fewest-moves",
        "feeder",
        "seen",
        "interfaces",
        "unmonitored",
    }


def test_what_is_not_proven_is_named():
    sample, belief, _ = mix(181)
    verdict = examine(sample.repair(belief), sample.case, belief, sample.candidates, sample.loads)
    assert all(any(claim in line for line in verdict.unchecked) for claim in ("no other taps", "after curative moves"))
