"""A simulated three-bus study that is quick to run, and ways to run it without Prefect.

A cheap unit at bus 1 sends two thirds of its output over line 2 to the load at bus 3. That line's true rating is well
below its static 100 MW, so the afternoons need a repair.
"""

import datetime as dt
from unittest import mock

import numpy as np
import pandas as pd

from tcr.io.study.study_file import read_study_file
from tcr.store.store import Store
from tcr.store.writing import writing
from tcr_flows.cli import main
from tcr_flows.pipeline import run_study
from tcr_tasks.engine import Engine

DAYS = [dt.date(2026, 7, day) for day in (11, 12, 13)]
GRID = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
2 2 0 0 0 0 1 1 0 230 1 1.1 0.9;
3 1 120 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 120 0 100 -100 1 100 1 200 0;
2 0 0 100 -100 1 100 1 200 0;
];
mpc.branch = [
1 2 0 0.1 0 200 200 200 0 0 1 -360 360;
1 3 0 0.1 0 100 100 100 0 0 1 -360 360;
2 3 0 0.1 0 200 200 200 0 0 1 -360 360;
];
"""
STUDY = """name = "triangle"
timezone = "UTC"

[inputs]
network = "grid.m"
units = "units.csv"
candidates = "candidates.csv"
loads = "loads.csv"
measurements = "measurements.csv"
weather = "weather.csv"
lines = "lines.csv"

[site]
latitude = 45.0
longitude = 0.0

[settings]
history_days = 10
"""


def write_triangle(folder, *, ramp_mw_per_h="", days=3):
    rng = np.random.default_rng(0)
    times = pd.date_range("2026-07-01", periods=24 * (10 + days), freq="h", tz="UTC")
    afternoon = np.sin((times.hour.to_numpy() - 9) / 24 * 2 * np.pi)
    wind = rng.uniform(0.3, 0.9, len(times)).round(2)
    ahead, load_mw = times[240:], (110 + 25 * afternoon[240:]).round(2)
    rating_mw = (80 - 3 * afternoon + 8 * (wind - 0.6) + rng.normal(0, 0.3, len(times))).round(2)
    tables = {
        "weather": {"time": times, "temp_air": (30 + 6 * afternoon).round(1), "wind_speed": wind},
        "measurements": {"time": times, "kind": "rating_mw", "id": "2", "value": rating_mw, "sigma": 0.3},
        "loads": {"time": ahead, "bus": "3", "p_mw": load_mw},
        "candidates": {
            "time": ahead.repeat(2),
            "unit": ["cheap", "dear"] * len(ahead),
            "p_mw": np.c_[load_mw, 0 * load_mw].ravel(),
        },
        "units": {"unit": ["cheap", "dear"], "bus": ["1", "2"], "p_min_mw": 0, "p_max_mw": 200}
        | {"cost_up": [20, 50], "cost_down": 5, "ramp_mw_per_h": ["", ramp_mw_per_h]},
        "lines": {"line": ["2"], "azimuth_deg": [90]},
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    (folder / "grid.m").write_text(GRID)
    (folder / "study.toml").write_text(STUDY)
    return folder


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def edit_table(path, column, row, change):
    table = pd.read_csv(path)
    table.loc[row, column] += change
    table.to_csv(path, index=False)


def set_setting(folder, line):
    with (folder / "study.toml").open("a") as file:
        file.write(line + "\n")


def without_suites():
    """Takes tcr's own expectations as met. Running them is most of a tiny run's time, and the commands' tests do."""

    def all_met(suite, frame, parameters):
        return [{"success": True, "expectation_config": each, "result": {}} for each in suite["expectations"]]

    return mock.patch("tcr_contracts.validation.run_suite", all_met)


def run(folder, date=None, *, engine=None, **options):
    with without_suites(), writing(folder / "store") as store:
        return run_study(store, read_study_file(folder / "study.toml"), engine or Engine(), date, **options)


def store_of(folder):
    return Store.open(folder / "store")


def recomputed(manifest):
    return {stage.name for stage in manifest.stages if not stage.cached}


def content(manifest):
    """Equal for two runs only if every certificate is, to the byte."""
    return manifest.stage("repair").digest


def dataset(folder):
    return pd.read_parquet(folder / "store" / "certificates")


def flip_byte(path, position=None):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2 if position is None else position] ^= 1
    path.write_bytes(raw)


def tcr(*arguments):
    """Run the command in this process, and return its exit code."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as done:
        return done.code
    return 0
