"""Samples of how far each row truly lies from its value. Each source of error is one module here.

A source says how wrong the state is, or a line's rating, so it serves every kind of limit. `total.SOURCES` lists them.
"""
