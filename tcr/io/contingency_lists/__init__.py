"""Contingency lists in the formats of other programs: PSS/E's `.con` and OpenRAO's CRAC."""
