"""Summaries of the evaluation's runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from tcr.model.settings import Settings
from tcr.simulation.evaluation.plan import EQUAL, METHODS, TUNED

CASE = ["task", "variant"]
STUDY = [*CASE, "network", "seed"]
VARIED = {"ablations": ["ablation"], "sweeps": ["setting", "value"], "validity": ["setting", "value"]}


def summarise(results: Iterable[tuple[pd.DataFrame, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """`runs` and `hours` in full, and a summary for each part of the evaluation that was run."""
    runs, hours, count = [], [], 0
    for its_runs, its_hours in results:
        runs.append(its_runs.assign(run=its_runs["run"] + count))
        hours.append(its_hours.assign(run=its_hours["run"] + count))
        count += len(its_runs)
    every_run, every_hour = pd.concat(runs, ignore_index=True), pd.concat(hours, ignore_index=True)
    tables = {"runs": every_run, "hours": every_hour}
    for part, rows in every_run.groupby("part", sort=False):
        if part == "methods":
            uniform, rows = rows[rows["setting"] != ""], rows[rows["setting"] == ""]
            rows = _in_order(pd.concat([rows, _picked_margins(uniform, rows)]).sort_values("run"))
            uniform = uniform.rename(columns={"value": "margin"})
            tables["uniform_margins"] = _average(uniform, every_hour, [*CASE, "margin"])
            tables["networks"] = _average(rows, every_hour, [*CASE, "network", "method"])
        tables[part] = _average(rows, every_hour, [*CASE, "method", *VARIED.get(part, [])])
    if "validity" in tables:
        tables["validity"] = _with_verdicts(tables["validity"])
    return tables


def _picked_margins(uniform: pd.DataFrame, methods: pd.DataFrame) -> pd.DataFrame:
    """For each study, one uniform margin, picked with hindsight in the study's own test hours.

    It is the safest, and of those the cheapest. On the forecast task it need be no safer than tcr.
    """
    ours = methods.loc[methods["method"] == "tcr", [*STUDY, "feasible_pct"]].drop_duplicates(STUDY)
    our_pct = uniform[STUDY].merge(ours, how="left")["feasible_pct"].to_numpy()
    matched = uniform["task"] == "forecast"
    safety_pct = np.fmin(uniform["feasible_pct"], np.where(matched, our_pct, np.inf))
    ranked = uniform.assign(method=np.where(matched, EQUAL, TUNED)).iloc[np.lexsort((uniform["cost"], -safety_pct))]
    return ranked.drop_duplicates(STUDY)


def _in_order(runs: pd.DataFrame) -> pd.DataFrame:
    """Study by study, and in each from the plainest method to the oracle."""
    study = runs.groupby(STUDY, sort=False).ngroup()
    return runs.iloc[np.lexsort((runs["method"].replace(EQUAL, TUNED).map(METHODS.index), study))]


def _average(runs: pd.DataFrame, hours: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Every study counts once. Errors are standard errors over studies, as the hours of one share its calibration."""
    runs = runs.assign(
        cost_over_oracle_pct=_percent_over(runs["cost"], runs["oracle_cost"]),
        cost_over_naive_pct=_percent_over(runs["cost"], runs["naive_cost"]),
        no_findings_pct=100.0 * (runs["findings"] == 0).where(runs["findings"].notna()).astype(float),
    )
    means = [
        *("feasible_pct", "cost_over_oracle_pct", "cost_over_naive_pct", "violation_avoided", "stated_risk"),
        *("short_of_margin_pct", "f1", "no_findings_pct", "calibration_s", "repair_ms_per_hour"),
    ]
    table = runs.groupby(keys, sort=False).agg(
        studies=("run", "size"),
        hours=("hours", "sum"),
        **{name: (name, "mean") for name in means},
        feasible_error_pct=("feasible_pct", "sem"),
        worst_feasible_pct=("feasible_pct", "min"),
        cost_error_pct=("cost_over_oracle_pct", "sem"),
        median_cost_pct=("cost_over_oracle_pct", "median"),
        worst_cost_pct=("cost_over_oracle_pct", "max"),
        certified_hours=("certified_hours", "sum"),
        unsafe_certified_hours=("unsafe_certified_hours", "sum"),
        certified_days=("certified_days", "sum"),
        unsafe_days=("unsafe_days", "sum"),
        fdr=("false_share", "mean"),
        fdr_error=("false_share", "sem"),
    )
    violations = hours.merge(runs[["run", *keys]], on="run").groupby(keys)["violation"]
    return table.assign(
        p95_violation=violations.quantile(0.95),
        certified_pct=100 * table["certified_hours"] / table["hours"],
        unsafe_certified_pct=100 * table["unsafe_certified_hours"] / table["certified_hours"].clip(lower=1),
        unsafe_days_pct=100 * table["unsafe_days"] / table["certified_days"].clip(lower=1),
    ).reset_index()


def _percent_over(cost: pd.Series, reference: pd.Series) -> pd.Series:
    return 100 * (cost / reference.where(reference > 0) - 1)


def _with_verdicts(validity: pd.DataFrame) -> pd.DataFrame:
    """A promise holds unless the rate achieved exceeds it by more than two standard errors."""
    risk, unsafe = validity["value"], 1 - validity["feasible_pct"] / 100
    binomial = np.sqrt(risk * (1 - risk) / validity["hours"])
    error = np.fmax(validity["feasible_error_pct"] / 100, binomial)
    # One study has no spread of its own, and takes the widest that a share with the promised mean can have.
    fdr = Settings().fdr
    fdr_holds = validity["fdr"] <= fdr + 2 * validity["fdr_error"].fillna(np.sqrt(fdr * (1 - fdr)))
    table = validity.drop(columns="setting").rename(columns={"value": "risk"})
    return table.assign(
        unsafe_share=unsafe, unsafe_error=error, risk_holds=unsafe <= risk + 2 * error, fdr_holds=fdr_holds
    )


def headline(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The few columns of each summary that a reader wants first, rounded."""
    scores = ["feasible_pct", "cost_over_oracle_pct"]
    unsafe = ["unsafe_certified_pct", "unsafe_days_pct"]
    columns = {
        "methods": ["method", *scores, *unsafe, "p95_violation", "violation_avoided", "f1", "fdr"],
        "ablations": ["method", "ablation", *scores, "p95_violation", "f1", "fdr"],
        "validity": ["method", "studies", "risk", *scores, "risk_holds", "f1", "fdr", "fdr_holds"],
        "sound": ["studies", "no_findings_pct", "feasible_pct", "cost_over_naive_pct"],
    }
    return {part: tables[part][CASE + names].apply(_rounded) for part, names in columns.items() if part in tables}


def _rounded(column: pd.Series) -> pd.Series:
    if column.dtype != float:
        return column
    digits = 1 if column.name.endswith("_pct") else 4 if "violation" in column.name else 2
    return column.round(digits) + 0.0  # adding zero turns -0.0 into 0.0
