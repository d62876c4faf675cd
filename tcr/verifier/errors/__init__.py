"""Samples of how far a limit's level truly lies from its model. A source of error is a module and a line in `SOURCES`.

A source has `READS`, the samples that it accounts for, and `terms(rows)`, which yields its `ErrorTerm`s.
"""

from __future__ import annotations

from dataclasses import fields

from tcr.model.belief import ErrorSamples
from tcr.verifier.errors import ac, forecasts, misfit, parameters, ratings, shunts, slack, supply

SOURCES = (
    parameters,
    shunts,
    supply,
    ac,
    slack,
    misfit,
    ratings,
    forecasts,
)


def require_every_source(samples: ErrorSamples) -> None:
    """Samples that no source reads would make the risk look smaller than it is."""
    given = {f"misfit.{name}" for name in samples.misfit}
    for each in fields(samples):
        if each.name not in ("count", "misfit") and getattr(samples, each.name) is not None:
            given.add(each.name)
    read = {name for source in SOURCES for name in source.READS}
    if unread := sorted(given - read):
        raise NotImplementedError(f"the verifier has no source of error for the samples of {', '.join(unread)}")
