"""The evaluation's figures as Markdown tables, and the page that shows them.

python -m tcr.simulation.evaluation.page tcr-evaluation docs/evaluation.md
"""

from __future__ import annotations

import re
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from tcr.model.settings import Settings
from tcr.simulation.evaluation.tables import CASE
from tcr.simulation.evaluation.tasks import KINDS

Tables = Mapping[str, pd.DataFrame]

# A table stands between these two comments, and everything else on the page is left as it is.
_PLACE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_PICTURE = re.compile(r"\]\((images/[\w-]+\.png)\)")


def fill_page(text: str, tables: Tables) -> str:
    """The page with each marked table made afresh."""
    return _PLACE.sub(lambda place: place[1] + _markdown(TABLES[place[2]](tables)) + place[3], text)


def _scores(rows: pd.DataFrame) -> pd.Series:
    """Feasible hours / cost over the oracle."""
    return rows["feasible_pct"].map("{:.1f}".format) + " / " + rows["cost_over_oracle_pct"].map("{:+.1f}".format)


def _spread(rows: pd.DataFrame) -> dict[str, pd.Series]:
    def formatted(template: str, *columns: str) -> pd.Series:
        return pd.Series([template.format(*values) for values in rows[list(columns)].to_numpy()], rows.index)

    return {
        "Studies": rows["studies"],
        "Feasible, % (worst)": formatted("{:.1f} ({:.0f})", "feasible_pct", "worst_feasible_pct"),
        "Certified, %": formatted("{:.1f}", "certified_pct"),
        "Of those unsafe, %": formatted("{:.1f}", "unsafe_certified_pct"),
        "Days with an unsafe hour, %": formatted("{:.1f}", "unsafe_days_pct"),
        "Cost over the oracle, %": formatted("{:+.1f} ± {:.1f}", "cost_over_oracle_pct", "cost_error_pct"),
        "Median (worst)": formatted("{:+.1f} ({:+.0f})", "median_cost_pct", "worst_cost_pct"),
    }


def _named(rows: pd.DataFrame) -> pd.Series:
    return rows["task"] + "-" + rows["variant"]


def _plant(tables: Tables) -> pd.DataFrame:
    methods = tables["methods"]
    return _beside_naive(methods[methods["task"].str.startswith("plant")])


def _working(tables: Tables) -> pd.DataFrame:
    methods = tables["methods"]
    of_the_paper = methods["task"].map(lambda task: KINDS[task].of_the_paper)
    return _beside_naive(methods[~of_the_paper & ~methods["task"].str.startswith("plant")])


def _beside_naive(methods: pd.DataFrame) -> pd.DataFrame:
    methods = methods.set_index("method")
    ours, naive = (methods.loc[[method]].reset_index() for method in ("tcr", "naive"))
    columns = {"Task": _named(ours), "`naive` feasible, %": naive["feasible_pct"].round(1)}
    return pd.DataFrame(columns | _spread(ours) | {"F1": ours["f1"].map("{:.2f}".format)})


def _forecast(tables: Tables) -> pd.DataFrame:
    rows = tables["methods"].query("task == 'forecast' and method != 'oracle'")
    spread = {name: column for name, column in _spread(rows).items() if "ertified" not in name and "unsafe" not in name}
    return pd.DataFrame({"Method": "`" + rows["method"] + "`"} | spread)


def _paper(tables: Tables) -> pd.DataFrame:
    rows = tables["methods"].query("variant == 'clean' and method != 'oracle'")
    rows = rows[[KINDS[task].of_the_paper for task in rows["task"]]]
    return _crossed(rows.assign(Method="`" + rows["method"] + "`"), "Method", "task")


def _promises(tables: Tables) -> pd.DataFrame:
    rows = tables["validity"].query(f"method == 'tcr' and risk == {Settings().risk}").reset_index()
    sound = rows[CASE].merge(tables["sound"], how="left")
    found = {
        "F1": rows["f1"].map("{:.2f}".format),
        "False findings, %": (100 * rows["fdr"]).round(1),
        "Sound models with none, %": sound["no_findings_pct"].map("{:.0f}".format),
    }
    return pd.DataFrame({"Task": _named(rows)} | _spread(rows) | found)


def _ablations(tables: Tables) -> pd.DataFrame:
    rows = tables["ablations"].query("variant == 'clean'")
    return _crossed(rows.assign(Ablation="`" + rows["ablation"] + "`"), "Ablation", "method")


def _sweeps(tables: Tables) -> pd.DataFrame:
    rows = tables["sweeps"].query("method == 'tcr'").sort_values(["setting", "value"], kind="stable")
    return _crossed(
        rows.assign(Setting="`" + rows["setting"] + "` " + rows["value"].map("{:g}".format)), "Setting", "variant"
    )


def _crossed(rows: pd.DataFrame, down: str, across: str) -> pd.DataFrame:
    cells = rows.assign(cell=_scores(rows)).pivot(index=down, columns=across, values="cell")
    return cells.loc[rows[down].unique(), rows[across].unique()].rename(columns="`{}`".format).reset_index()


def _markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


TABLES: dict[str, Callable[[Tables], pd.DataFrame]] = {
    "plant": _plant,
    "working": _working,
    "forecast": _forecast,
    "paper": _paper,
    "promises": _promises,
    "ablations": _ablations,
    "sweeps": _sweeps,
}


def main(folder: Path, page: Path) -> None:
    """Put the tables and plots of the full run in `folder` on `page`."""
    tables = {path.stem: pd.read_parquet(path) for path in folder.glob("*.parquet")}
    text = fill_page(page.read_text("utf-8"), tables)
    page.write_text(text, "utf-8")
    for picture in _PICTURE.findall(text):
        shutil.copyfile(folder / Path(picture).name, page.parent / picture)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
