"""The cheapest change that brings a dispatch inside its limits. It knows rows, controls and samples, and no physics.

From the outside in: `margins` raises margins until the risk is met; `redispatch` iterates on limits that are not quite
linear; `solver` adds rows as they break; `block` relaxes what cannot hold; `program` is the model in HiGHS.
"""
