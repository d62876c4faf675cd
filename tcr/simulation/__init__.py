"""Simulated studies with a known truth, and the scoring of methods on them."""
