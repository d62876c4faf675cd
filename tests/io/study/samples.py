"""A small study that each test changes in one way."""

import io

import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.study.load import load_study

# Four buses in a ring of lines 1 to 4. Line 5 and generator 3 are out of service, and generator 4 cannot produce.
GRID = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3   0  0 0 0 1 1 0 230 1 1.1 0.9;
  2 2   0  0 0 0 1 1 0 230 1 1.1 0.9;
  3 1 100 20 0 0 1 1 0 230 1 1.1 0.9;
  7 1  50 25 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  1 100 0 50 -50 1 100 1 2000 0;
  2  50 0 50 -50 1 100 1  200 0;
  2   0 0 50 -50 1 100 0  200 0;
  3   0 0 50 -50 1 100 1    0 0;
];
mpc.branch = [
  1 2 0.01 0.1 0 120 120 120 0 0 1 -360 360;
  2 3 0.01 0.1 0 120 120 120 0 0 1 -360 360;
  3 7 0.01 0.1 0 120 120 120 0 0 1 -360 360;
  7 1 0.01 0.1 0 120 120 120 0 0 1 -360 360;
  1 3 0.01 0.1 0 120 120 120 0 0 0 -360 360;
];
"""
FEEDER = GRID.replace("7 1 0.01 0.1 0 120 120 120 0 0 1", "7 1 0.01 0.1 0 120 120 120 0 0 0")

UNITS = """unit,bus,p_min_mw,p_max_mw,cost_up,cost_down
Nord,1,0,1500.5,20.5,10
Süd,2,10,200,35.25,12.5
"""
CANDIDATES = """time,unit,p_mw,p_max_mw
2026-06-13 00:00,Nord,100.5,1200
2026-06-13 00:00,Süd,49.5,200
2026-06-13 01:00,Nord,110.25,1200
2026-06-13 01:00,Süd,40,180
"""
LOADS = """time,bus,p_mw,q_mvar
2026-06-13 00:00,3,100,20.5
2026-06-13 00:00,7,50,-2.5
2026-06-13 01:00,3,105.25,21
2026-06-13 01:00,7,45,9
"""
MEASUREMENTS = """time,kind,id,value
2026-06-12 22:00,flow_mw,1,-12.5
2026-06-12 22:00,voltage_pu,7,0.985
2026-06-12 23:00,flow_mw,1,14.25
2026-06-12 23:00,voltage_pu,7,1.012
"""
LINES = """line,azimuth_deg,max_temp_c,conductor
1,90,75,Drake
2,12.5,80,Hawk
"""
WEATHER = """time,temp_air,wind_speed
2026-06-13 00:00,21.5,2.5
2026-06-13 01:00,20.5,1.5
"""
TABLES = {"units": UNITS, "candidates": CANDIDATES, "loads": LOADS, "measurements": MEASUREMENTS}


def write_study(folder, top="", bottom="", grid=GRID, **tables):
    """The sample study with some tables replaced: by content, by None for none, or by a list of paths."""
    (folder / "grid.m").write_text(grid)
    entries = ['network = "grid.m"']
    for name, content in (TABLES | tables).items():
        if isinstance(content, list) or content == "all":
            entries.append(f"{name} = {content!r}")
        elif content is not None:
            (folder / f"{name}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
            entries.append(f'{name} = "{name}.csv"')
    path = folder / "study.toml"
    path.write_text("\n".join([top, "[inputs]", *entries, bottom]), encoding="utf-8")
    return path


def load(folder, **changes):
    return load_study(write_study(folder, **changes))


def refusal(folder, **changes):
    with pytest.raises(InputError) as caught:
        load(folder, **changes)
    return str(caught.value)


def frame(text):
    return pd.read_csv(io.StringIO(text))


def assert_same(study, expected):
    pd.testing.assert_frame_equal(study.network.units, expected.network.units)
    for name in ("candidates", "loads", "measurements"):
        pd.testing.assert_frame_equal(getattr(study, name), getattr(expected, name))


def noted(study, words):
    return any(words in note for note in study.notes)
