"""One module a stage, each with `compute(job)`: load the inputs, call `tcr`, guard the result.

A module is imported only when its stage is not cached, and its source is part of that stage's key.
"""
