"""Damaged weather is refused, or read as something that can be rated. TCR_FUZZ_ROUNDS lengthens the test."""

import json
import os
import random
import re

import numpy as np
import pytest

from tcr.errors import InputError
from tcr.io.weather.open_meteo import parse_reply
from tests.io.weather import files
from tests.io.weather.service import reply_for
from tests.physics.ampacity.grid import rate

RUNS = int(os.environ.get("TCR_FUZZ_ROUNDS", "15"))
ROWS = files.simulated("2003-06-20 08:00", hours=5)
TOKENS = [
    *("", " ", "\n", ",", ";", "\t", '"', ":", "\0", "é", "٣", "{", "[]", "{}", "null", "true", "nan", "inf", "-inf"),
    *("0", "-1", "24", "60", "0.5", "1e308", "9" * 30, "9" * 400, "999", "-9900", "1900", "2200", "station", "time"),
]

pytestmark = pytest.mark.filterwarnings("error")


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        pieces = re.split(rng.choice([r"(\n)", r"([,:\n])", r"(\d+)", r"(.)"]), text)
        at, other = rng.randrange(len(pieces)), rng.choice(pieces)
        match rng.randrange(6):
            case 0:
                del pieces[at:]
            case 1:
                del pieces[at : at + 2]
            case 2:
                pieces[at] = other
            case _:
                pieces[at] = rng.choice(TOKENS)
        text = "".join(pieces)
    return text


def with_stations(rows):
    return files.plain(rows.assign(station="a")) + files.plain(rows.assign(station="b")).split("\n", 1)[1]


@pytest.mark.parametrize("write", [*files.STANDARD, files.plain, with_stations])
def test_a_damaged_file_is_refused_or_can_be_rated(tmp_path, write):
    rng, text, hours = random.Random(write.__name__), write(ROWS), files.in_utc(ROWS)[1:4]
    for _ in range(RUNS):
        try:
            weather = files.read(tmp_path, damaged(text, rng), hours)
        except InputError:
            continue
        assert np.isfinite(rate(weather, azimuth_deg=0).ampacity_a(hours)).all()


def test_a_damaged_reply_is_refused_or_plausible():
    rng, text = random.Random(0), json.dumps(reply_for("2024-06-20", "2024-06-20"))
    for _ in range(10 * RUNS):
        try:
            table = parse_reply("reply", json.loads(damaged(text, rng)))
        except (InputError, json.JSONDecodeError):
            continue
        assert table["wind_speed"].dropna().between(0, 75).all()
        assert table["time"].is_monotonic_increasing
