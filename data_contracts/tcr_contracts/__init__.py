"""The data contracts: a Great Expectations suite for every table that passes between stages.

`suites/` holds them to read and reuse. `python -m tcr_contracts` writes them from `tcr.model.tables`.
"""
