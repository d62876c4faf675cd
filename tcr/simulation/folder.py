"""Write a simulation as an ordinary study folder, with its truth beside it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from tcr.io.networks.matpower_writer import write_matpower
from tcr.io.networks.read import read_network
from tcr.model.contingency import resolve
from tcr.model.network import Network
from tcr.model.settings import Settings
from tcr.model.study import Study
from tcr.model.weather import QUANTITIES
from tcr.simulation import rts
from tcr.simulation.market import storage_table
from tcr.simulation.operation import long
from tcr.simulation.scenario import Simulation
from tcr.simulation.schedules import schedules_table
from tcr.simulation.score import score_hours

UNIT_COLUMNS = ["bus", "p_min_mw", "p_max_mw", "cost_up", "cost_down"]
REACTIVE_COLUMNS = ["q_min_mvar", "q_max_mvar", "cost_q"]
LARGE_TABLES = ("candidates", "loads", "measurements", "forecasts")
LINE_KINDS = ("flow_mw", "flow_mvar", "current_a", "rating_mw")


def write_simulation(simulation: Simulation, folder: str | Path) -> Path:
    """Fill a new or empty folder and return its study file. Lines and buses take their ids in the MATPOWER case.

    `truth/` holds `grid.m`, `physics`, the wrong parameters in `faults.csv` and the oracle's cost in `oracle.csv`.
    Where they apply it has `limit`, `ratings.parquet`, `switching.csv`, `supply.csv` and `actuals.parquet`.
    """
    folder, study = Path(folder), simulation.study
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty")
    (folder / "truth").mkdir(parents=True)
    write_matpower(study.network, folder / "grid.m", simulation.credit)
    written = read_network(folder / "grid.m")
    lines = dict(zip(study.network.lines.index, written.lines.index, strict=True))
    buses = dict(zip(study.network.buses.index, written.buses.index, strict=True))

    inputs = {"network": "grid.m"}
    for name, table in _tables(study, lines, buses).items():
        inputs[name] = f"{name}.{'parquet' if name in LARGE_TABLES else 'csv'}"
        (table.to_csv if inputs[name].endswith("csv") else table.to_parquet)(folder / inputs[name], index=False)
    _write_truth(simulation, folder / "truth", lines, buses)
    if simulation.credit == rts.CREDIT:
        (folder / "RTS-GMLC-NOTICE.md").write_bytes(rts.rts_path("LICENSE.md").read_bytes())
    (folder / "study.toml").write_text(_study_file(study, inputs, simulation.credit), encoding="utf-8")
    return folder / "study.toml"


def units_table(network: Network, *, reactive: bool) -> pd.DataFrame:
    given = [column for column in ("participation", "curative_mw") if (network.units[column] > 0).any()]
    return network.units[UNIT_COLUMNS + REACTIVE_COLUMNS * reactive + given].rename_axis("unit").reset_index()


def _tables(study: Study, lines: Mapping[str, str], buses: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    units = units_table(study.network, reactive=study.model == "lindistflow")
    tables = {"units": units.assign(bus=units["bus"].map(buses)), "candidates": study.candidates}
    if study.loads is not None:
        tables["loads"] = study.loads.assign(bus=study.loads["bus"].map(buses))
    for name in ("measurements", "forecasts"):
        if (readings := getattr(study, name)) is not None:
            tables[name] = _with_written_ids(readings, lines, buses)
    for name in ("lines", "switching", "shifters", "switches"):
        if (table := getattr(study, name)) is not None:
            tables[name] = table.assign(line=table["line"].map(lines))
    for name in ("interfaces", "unmonitored"):
        if (table := getattr(study, name)) is not None:
            outages = table["contingency"].map(lines).where(table["contingency"].isin(lines), table["contingency"])
            tables[name] = table.assign(line=table["line"].map(lines), contingency=outages)
    if study.network.changes is not None:
        schedules = schedules_table(study.network)
        tables["schedules"] = schedules.assign(id=schedules["id"].map(lines))
    if study.bids is not None:
        tables["bids"] = study.bids
    if len(stores := storage_table(study.network)):
        tables["storage"] = stores
    if study.supply is not None:
        tables["supply"] = study.supply.assign(bus=study.supply["bus"].map(buses))
    if study.contingencies:
        tables["contingencies"] = _contingencies(study, lines)
    if study.weather is not None:
        tables["weather"] = study.weather.complete_table()[["time", *QUANTITIES]].dropna(axis=1, how="all")
    return tables


def _with_written_ids(readings: pd.DataFrame, lines: Mapping[str, str], buses: Mapping[str, str]) -> pd.DataFrame:
    """Each id is a bus, a line or a unit, by its row's kind. Units keep theirs."""
    ids = readings["id"].astype("category").cat
    sort = readings["kind"].isin(LINE_KINDS).to_numpy() + 2 * (readings["kind"] == "available_mw").to_numpy()
    names = pd.Categorical([*ids.categories.map(buses), *ids.categories.map(lines), *ids.categories])
    codes = names.codes[ids.codes.to_numpy(int) + len(ids.categories) * sort]
    return readings.assign(id=pd.Categorical.from_codes(codes, names.categories).remove_unused_categories())


def _contingencies(study: Study, lines: Mapping[str, str]) -> pd.DataFrame:
    if all(isinstance(entry, str) for entry in study.contingencies):
        return pd.DataFrame({"line": [lines[str(line)] for line in study.contingencies]})
    rows = [
        (contingency.name, kind, name)
        for contingency in resolve(study.network, study.contingencies)
        for kind, names in (("line", [lines[line] for line in contingency.lines]), ("unit", contingency.units))
        for name in names
    ]
    return pd.DataFrame(rows, columns=["contingency", "kind", "id"])


def _write_truth(simulation: Simulation, folder: Path, lines: Mapping[str, str], buses: Mapping[str, str]) -> None:
    truth = simulation.truth
    write_matpower(truth.network, folder / "grid.m", simulation.credit)
    (folder / "physics").write_text(f"{truth.physics}\n", encoding="utf-8")
    faults = sorted((kind, lines[line]) for kind, line in truth.faults if kind != "status")
    pd.DataFrame(faults, columns=["kind", "id"]).to_csv(folder / "faults.csv", index=False)
    oracle = score_hours(simulation.study, truth, simulation.oracle, simulation.oracle_actions)
    oracle["cost"].rename_axis("time").to_csv(folder / "oracle.csv")
    if truth.limit != "mw":
        (folder / "limit").write_text(f"{truth.limit}\n", encoding="utf-8")
    if (log := truth.switching) is not None:
        log.assign(line=log["line"].map(lines)).to_csv(folder / "switching.csv", index=False)
    if (supply := truth.supply) is not None:
        supply.assign(bus=supply["bus"].map(buses)).to_csv(folder / "supply.csv", index=False)
    if truth.actuals is not None:
        _with_written_ids(truth.actuals, lines, buses).to_parquet(folder / "actuals.parquet", index=False)
    if (rating_mw := truth.rating_mw) is not None:
        table = long(rating_mw.index, "line", rating_mw.columns.map(lines), rating_mw=np.asarray(rating_mw))
        table.to_parquet(folder / "ratings.parquet", index=False)


def _study_file(study: Study, inputs: Mapping[str, str], credit: str) -> str:
    top = {name: getattr(study, name) for name in ("name", "model", "physics", "timezone")}
    site = study.weather.site.model_dump() if study.weather is not None and study.weather.site else {}
    settings = {name: value for name, value in study.settings if value != getattr(Settings(), name)}
    text = f"# A simulated study on {' '.join(credit.split())}. Nothing in it was measured on a real grid.\n"
    for heading, table in (("", top), ("\n[inputs]\n", inputs), ("\n[site]\n", site), ("\n[settings]\n", settings)):
        if table:
            text += heading + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    return text
