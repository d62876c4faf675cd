"""Which lines and couplers to open or close: a search over topologies, around a repair that is made for just one.

A *set* is some switches that are out of their scheduled state together, and a *plan* gives each hour a set. `factors`
gives the DC flows under any set from the scheduled topology's one factorisation. `program` prices one set in one hour,
and its shadow prices bound the cost of all others from below. `search` takes the cheapest `path` through those bounds,
and prices what lies on it until nothing on it is a mere bound.

The search only proposes. `tcr.certificate.switched` makes the whole repair in the proposed topologies.
"""
