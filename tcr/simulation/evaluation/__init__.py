"""The benchmark tasks, baselines, ablations and sweeps, and the check that the stated error rates hold."""
