import numpy as np
import pytest
from scipy import signal, stats

from tcr.discovery import statistics


@pytest.mark.parametrize("seed", range(20))
def test_benjamini_hochberg_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    p_values = (random.random(40) ** random.choice([1, 8], 40)).round(3)
    fdr = random.uniform(0.01, 0.3)
    expected = stats.false_discovery_control(p_values) <= fdr
    assert (statistics.benjamini_hochberg(p_values, fdr) == expected).all()


def test_no_hypotheses_give_no_rejections():
    assert not len(statistics.benjamini_hochberg(np.zeros(0), 0.1))


def test_the_p_value_is_uniform_at_the_smallest_effect_and_larger_within_it():
    noise = 0.02 * np.random.default_rng(0).standard_normal(5000)
    assert stats.kstest(statistics.beyond(0.05 + noise, 0.02, 0.05), "uniform").pvalue > 0.01
    assert (statistics.beyond(0.02 + noise, 0.02, 0.05) < 0.1).mean() < 0.01


def test_summaries_skip_gaps_and_resist_outliers():
    random = np.random.default_rng(0)
    values = random.standard_normal((4000, 3)) * [1, 2, 3]
    values[random.random(values.shape) < 0.2] = np.nan
    values[::100] = 1e6
    assert statistics.median(values) == pytest.approx(np.nanmedian(values, axis=0))
    assert statistics.spread(values) == pytest.approx([1, 2, 3], rel=0.08)


def test_robust_weights_are_the_slope_of_the_robust_loss():
    z = np.array([-20, -3.5, -1, 0.2, 2.9, 7])
    slope = (statistics.robust_loss(z + 1e-6) - statistics.robust_loss(z - 1e-6)) / 2e-6
    assert slope == pytest.approx(2 * z * statistics.robust_weights(z))


def test_serial_inflation_is_the_variance_that_memory_adds_to_a_mean():
    values = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((3000, 1000)), axis=0)
    observed = values.mean(axis=0).var() / (values.var() / len(values))
    assert statistics.serial_inflation(values).mean() == pytest.approx(observed, rel=0.15)
