"""A grid as the repair sees it: rows, controls, and samples of each row's error.

A *model* (`models/`) gives a topology's state, which is linear in the controls. A *kind of limit* (`kinds/`) bounds
weighted sums of that state, its *quantities*. A limit has a *row* for each topology and contingency, and `layout`
numbers them. `span` puts it all together for some hours, and `errors/` samples how wrong each row may be.
"""
