"""Seeded simulated studies whose truth is known, and the evaluation built on them."""
