"""How often certificates held, judged from readings that are noisy themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtrc, stdtr

from tcr.model.tables.constraints import GRID_KINDS

# A limit counts as broken once a reading passes it by this many standard deviations of its noise.
NOISE_SIGMAS = 3.0
# One reading this far over needs a look, however many hours held.
GROSS_SIGMAS = 6.0
# Field meters err by several deviations far more often than a normal law says. Student's t with this many degrees of
# freedom stands in for them.
NOISE_DEGREES = 4
# How rarely chance alone may call for action, and for a look.
FALSE_ALARM, FALSE_DOUBT = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class Score:
    """`hours` has a row for each certified interval with a reading: `time`, `broke`, the `risk` it was allowed, the
    one `stated` (NaN for none), the `chance` that it would seem broken if its risk were kept, and `step_h`.

    `limits` has a row for each limit that broke or leans over, worst first: `kind`, `id`, `broke` (intervals), `worst`,
    `bound` (intervals in which it bound and was read), `over` (those in which it read above its limit), `leans`.

    `gross` has a row for each reading far beyond its noise, worst first: `time`, `kind`, `id`, `excess`, and `broke`,
    which is false for a lone spike.

    `breaches` has a row for each interval and limit that broke: `time`, `kind`, `id`, and the margin that was
    `missing`, which is the excess plus what feedback already held back.
    """

    hours: pd.DataFrame
    limits: pd.DataFrame
    certified: int
    binding: int
    binding_read: int
    spikes: int
    gross: pd.DataFrame
    breaches: pd.DataFrame | None = None

    @property
    def surprise(self) -> float:
        """Over all hours, or over the last 24 alone, so that a good week does not hide a bad day."""
        last_day = self.hours[self.hours["time"] > self.hours["time"].max() - pd.Timedelta(days=1)]
        return 2 * min(map(_surprise, (self.hours, last_day)))

    @property
    def broke_too_often(self) -> bool:
        return self.surprise < FALSE_ALARM


def score(observed: pd.DataFrame, decisions: pd.DataFrame, constraints: pd.DataFrame, step_h: float) -> Score:
    """Score the hours of `decisions`, whose `risk` is what each was allowed. `observed` comes from `observe`."""
    # An hour with a risk of 1 promised nothing, and by holding it must not make up for certified hours that broke.
    decisions = decisions[(decisions["status"] != "infeasible") & (decisions["risk"] != 1)]
    cells = observed[observed["time"].isin(decisions["time"])]
    beyond = cells["excess"] > NOISE_SIGMAS * cells["sigma"]
    spike = _spikes(cells[beyond], step_h).reindex(cells.index, fill_value=False)
    with np.errstate(divide="ignore"):
        by_noise = stdtr(NOISE_DEGREES, -NOISE_SIGMAS - cells["room"] / cells["sigma"])
    cells = cells.assign(broke=beyond & ~spike, by_noise=by_noise.where(~cells["distant"], 0.0))

    hours = cells.groupby("time").agg(broke=("broke", "any"), by_noise=("by_noise", "sum")).reset_index()
    hours = hours.merge(decisions.reindex(columns=["time", "risk", "stated"]), on="time").assign(step_h=step_h)
    hours["chance"] = (hours["risk"] + hours.pop("by_noise")).clip(upper=1.0)
    binding = constraints[constraints["kind"].isin(GRID_KINDS) & constraints["time"].isin(decisions["time"])]
    binding = binding[["time", "kind", "id"]].astype({"kind": object, "id": object}).drop_duplicates()
    bound = cells.merge(binding, on=["time", "kind", "id"])
    limits = _limits(cells[cells["broke"]], bound, hours["risk"].mean())
    gross = cells[cells["excess"] > GROSS_SIGMAS * cells["sigma"]].sort_values("excess", ascending=False)
    gross = gross[["time", "kind", "id", "excess", "broke"]]
    breaches = cells.assign(missing=cells["excess"] + cells.get("held", 0.0))[cells["broke"]]
    breaches = breaches[["time", "kind", "id", "missing"]]
    return Score(hours, limits, len(decisions), len(binding), len(bound), int(spike.sum()), gross, breaches)


def _spikes(beyond: pd.DataFrame, step_h: float) -> pd.Series:
    """Lone readings, far from what was certified, that no other interval or limit bears out."""
    ordered = beyond.sort_values("time")
    times, step = ordered.groupby(["kind", "id"])["time"], pd.Timedelta(hours=step_h)
    lasts = (times.diff() <= 2 * step) | (-times.diff(-1) <= 2 * step)
    return (ordered["distant"] & ~lasts & ~ordered["time"].duplicated(keep=False)).astype(bool)


def _limits(broken: pd.DataFrame, bound: pd.DataFrame, risk: float) -> pd.DataFrame:
    """An overload within the noise shows in no single reading, but it puts more than half of them over the limit."""
    key = ["kind", "id"]
    breaks = broken.groupby(key)["excess"].agg(broke="size", worst="max")
    # A value that leans on a guess for a missing injection is not as likely to err one way as the other.
    bound = bound[bound["sigma"] <= 1.5 * bound.groupby(key)["sigma"].transform("median")]
    signs = bound.assign(over=bound["excess"] > 0).groupby(key)["over"].agg(bound="size", over="sum")
    signs["leans"] = bdtrc(signs["over"] - 1, signs["bound"], (1 + risk) / 2) * len(signs) < FALSE_ALARM
    limits = breaks.join(signs, how="outer").reset_index()
    limits["leans"] = limits["leans"].eq(True)
    limits = limits.fillna({"broke": 0, "bound": 0, "over": 0}).astype({"broke": int, "bound": int, "over": int})
    return limits[(limits["broke"] > 0) | limits["leans"]].sort_values(["broke", "over"], ascending=False)


def _surprise(hours: pd.DataFrame) -> float:
    """The chance of this many broken hours or more, had every certificate kept its risk."""
    broke = int(hours["broke"].sum())
    return float(bdtrc(broke - 1, len(hours), hours["chance"].mean())) if broke else 1.0
