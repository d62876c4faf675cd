"""Ratings out, as a TROLIE forecast proposal."""
