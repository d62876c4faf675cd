"""Trust-calibrated certified repair of a grid dispatch."""
