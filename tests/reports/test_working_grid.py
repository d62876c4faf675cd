"""What the readers say of a working grid whose names look like markup, and whose answers are known.

A triangle of equal reactances feeds 145 MW at bus 3 and 20 MW at bus 4, which hangs on bus 3 by SPUR and SPARE. DIRECT
carries two thirds of that, 10 MW over its rating, and each degree on FAR takes 5.82 MW off it. Without NEAR it carries
all that CHEAP makes, against a rate B of 120 MW and a rate C of 180.
"""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tcr.reports.map.layout import MOST_BUSES, part_that_matters, positions
from tcr.reports.page.markdown import as_markdown
from tcr.reports.page.page import as_html
from tcr.reports.page.report import build_report
from tcr.reports.reading.content import Bullets, Chart, Hours, Paragraph
from tcr.reports.reading.text import as_text
from tcr.store.store import Store
from tcr_flows.daily import Published
from tcr_flows.summary import summarise
from tests.repair.grids import make_network
from tests.reports.page.test_report import blocks, chart_texts
from tests.reports.reading.archive import CHEAP, DEAR, DIRECT, FAR, NEAR
from tests.tasks.triangle import run, store_of, tcr

SPUR, SPARE = "@spur", "$x^2$"
TIMES = pd.date_range("2026-03-02", periods=4, freq="h", tz="UTC")
PAST = pd.date_range(end=TIMES[0], periods=24 * 20, freq="h", inclusive="left")


def tables():
    zeros = dict.fromkeys(["MW Load", "MVAR Load", "MW Shunt G", "MVAR Shunt B"], 0)
    lines = {"UID": [DIRECT, NEAR, FAR, SPUR, SPARE], "From Bus": [1, 1, 2, 3, 3], "To Bus": [3, 2, 3, 4, 4]}
    lines |= {"R": 0.01, "X": 0.1, "B": 0, "Tr Ratio": 0, "Cont Rating": [100, 200, 200, 200, 200]}
    lines |= {"LTE Rating": [120, 240, 240, 240, 240], "STE Rating": [180, 300, 300, 300, 300]}
    generators = {"GEN UID": [CHEAP, DEAR], "Bus ID": [1, 2], "PMax MW": 300, "V Setpoint p.u.": 1.0}
    generators |= dict.fromkeys(["MW Inj", "MVAR Inj", "PMin MW", "QMin MVAR", "QMax MVAR"], 0)
    units = {"unit": [CHEAP, DEAR], "bus": [1, 2], "p_min_mw": 0, "p_max_mw": 300, "cost_up": 30, "cost_down": 10}
    past = {"time": PAST.repeat(2), "kind": "load_mw", "id": [3, 4] * len(PAST), "value": [145.0, 20.0] * len(PAST)}
    missed_mw = np.random.default_rng(0).normal(0, [5.0, 0.5], (len(PAST), 2)).ravel()
    return {
        "grid/bus": {"Bus ID": [1, 2, 3, 4], "Bus Type": ["Ref", "PV", "PQ", "PQ"], "V Mag": 1.0} | zeros,
        "grid/branch": lines,
        "grid/gen": generators,
        "units": units | {"curative_mw": 60, "participation": [1, 0]},
        "candidates": {"time": TIMES.repeat(2), "unit": [CHEAP, DEAR] * 4, "p_mw": [165, 0] * 4},
        "loads": {"time": TIMES.repeat(2), "bus": [3, 4] * 4, "p_mw": [145, 20] * 4, "q_mvar": [0, 45] * 4},
        "shifters": {"line": [FAR], "min_deg": -5, "max_deg": 5, "cost": 1, "step_deg": 1},
        "contingencies": {"line": [NEAR, SPUR]},
        "switching": {"line": [SPARE], "start": TIMES[0], "end": TIMES[2]},
        "forecasts": past,
        "measurements": past | {"value": past["value"] + missed_mw},
    }


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    """The store, and its runs by name. `bare` is the study `remedies` before it had any."""
    folder = tmp_path_factory.mktemp("working")
    (folder / "grid").mkdir()
    for name, columns in tables().items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)

    def publish(name, *inputs, physics="linear"):
        files = "".join(f'{table} = "{table}.csv"\n' for table in ("units", "candidates", "loads", *inputs))
        head = f'name = "{name}"\ntimezone = "UTC"\nphysics = "{physics}"\n[inputs]\nnetwork = "grid"\n'
        (folder / "study.toml").write_text(head + files)
        return run(folder)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tcr_contracts.guards.validate", lambda *tables, **context: [])
        runs = {
            "bare": publish("remedies"),
            "remedies": publish("remedies", "shifters", "contingencies", "switching"),
            "forecast": publish("forecast", "forecasts", "measurements"),
            "ac": publish("ac", "switching", physics="ac"),
        }
    return store_of(folder), runs


@pytest.fixture
def read(studies, capsys):
    def printed(command, study, *arguments):
        assert tcr(command, *arguments, "--study", study, "--store", studies[0].root) == 0
        return " ".join(capsys.readouterr().out.split())

    return printed


@pytest.fixture
def report_on(studies, monkeypatch):
    """The report and the terminal's summary, with the map as the only plot."""
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    store, runs = studies

    def of(name):
        report = build_report(store, runs[name])
        return report, " ".join(summarise([Published(runs[name], list(report.alerts))], store, None))

    return of


def test_an_hour_reads_as_orders_and_says_what_an_outage_cuts_off(read):
    text = read("show", "remedies", "--hour", 1)
    assert f"Turn the phase shifter on line {FAR} to -2° (normally 0°)." in text
    order = text.split(f"If line {NEAR} trips")[1].split("Limits that bind")[0]
    assert f"Raise unit {DEAR} at bus 2 by 45.0 MW (to 45.0 MW)." in order
    assert f"Lower unit {CHEAP} at bus 1 by 45.0 MW (to 120.0 MW)." in order
    assert f"Cut off line {SPUR} 1 1 20.0 0 4" in text
    assert f"{SPARE} out 2026-03-02 00:00 2026-03-02 02:00" in text
    assert not any(words in read("show", "remedies", "--hour", 2) for words in ("Cut off", "Lines switched"))


def test_no_option_cuts_an_order_short(read):
    hour = read("show", "remedies", "--hour", 1, "--rows", 1)
    assert (hour.count("Raise unit"), hour.count("Lower unit")) == (1, 1)
    day = read("show", "remedies", "--rows", 1)
    assert (day.count("raise unit"), day.count("lower unit"), day.count("turn the phase shifter")) == (4, 4, 4)


def test_the_report_has_each_hours_orders_and_map_with_names_as_text(report_on, read):
    report, _ = report_on("remedies")
    (book,) = blocks(report, Hours)
    assert len(book.hours) == 4
    for number, hour in enumerate(book.hours):
        shown = read("show", "remedies", "--hour", number)
        assert all(" ".join(as_text([block]).split()) in shown for block in hour.blocks)
        labels = {label.text for label in hour.layer.labels}
        assert {f"line {DIRECT}: 100%", f"line {FAR}: 33%, turned to -2°"} <= labels
        assert (f"line {SPARE}: out" in labels) == (number < 2)
    (chart,) = blocks(report, Chart)
    assert f"line {DIRECT}: 100%" in chart_texts(chart)
    assert as_html(report).count("<script") == 1
    assert "<" not in as_markdown([block for section in report.sections for block in section.blocks])


def test_diff_and_export_cover_the_actions(read, tmp_path):
    text = read("diff", "remedies")
    assert f"shifter {FAR} 4 2.00" in text
    assert f"unit {DEAR} after {NEAR} 4 45.0" in text
    assert f"line {SPUR} cuts off part of the grid 0 2" in text
    read("export", "remedies", "--out", tmp_path / "all.xlsx")
    book = openpyxl.load_workbook(tmp_path / "all.xlsx")
    assert (book["actions"].max_row, book["islanding"].max_row) == (1 + 4 * 3, 1 + 2)
    assert {CHEAP, FAR} <= {cell.value for row in book["actions"].iter_rows() for cell in row if cell.data_type == "s"}


def test_forecast_errors_are_costed_and_ranked(read, report_on, studies):
    cost = studies[1]["forecast"].costs["forecast_error_cost"]
    # Each MW of load costs two of moves, at 40 each. The margin is about 2.2 standard deviations of 5 MW.
    assert cost == pytest.approx(4 * 80 * 11, rel=0.2)
    assert f"{cost:,.0f} for forecast error" in read("show", "forecast")
    assert "Whose better forecast would save most" in (ranking := read("rank", "forecast"))
    assert "Share Hours load at bus 3" in ranking
    report, summary = report_on("forecast")
    assert f"{cost:,.2f} forecast error" in summary
    assert "leaves forecasts out" not in summary + " ".join(block.text for block in blocks(report, Paragraph))


def test_voltage_breaches_and_the_lack_of_forecasts_reach_the_summary(read, report_on, studies):
    store, runs = studies
    lowest_pu = store.read_run(runs["ac"])["voltages"]["value"].min()
    report, summary = report_on("ac")
    assert f"bus 4 at {lowest_pu:.4f} pu, under 0.95 (2026-03-02 00:00)" in summary
    assert sum("voltages" in alert.text for alert in report.alerts) == 1
    assert "leaves forecasts out" in summary
    assert f"4 with no outage 4 {lowest_pu:.4f} pu 0.9500 pu" in read("show", "ac")


def test_wrong_states_and_taps_are_said_in_words(report_on, monkeypatch):
    found = {"kind": ["status", "status", "tap"], "id": [SPUR, NEAR, FAR], "nominal": 1.0, "calibrated": [0, 0, 1.025]}
    found |= {"start": [PAST[0], PAST[-5], pd.NaT], "end": [PAST[6], pd.NaT, pd.NaT], "note": ["", np.nan, None]}
    findings = pd.DataFrame(found).assign(discovered=True, p_value=0.0, trust=1.0, estimate=found["calibrated"])
    monkeypatch.setattr(Store, "findings", lambda *_: findings)
    report, summary = report_on("ac")
    assert blocks(report, Bullets)[0].items == (
        f"Line {SPUR} was open from 2026-02-10 01:00 to 2026-02-10 07:00, though the switching log has it closed.",
        f"Line {NEAR} was open from 2026-03-01 19:00 to the last reading, though the switching log has it closed.",
        f"Transformer {FAR} is on another tap than the network says: its turns ratio is 1.0250, not 1.0000.",
    )
    assert f"the readings show line {NEAR} open since 2026-03-01 19:00" in summary
    assert "Found wrong" in chart_texts(blocks(report, Chart)[0])


def test_a_large_grid_is_cut_to_the_places_that_matter_and_what_joins_them():
    chain = make_network([(bus, bus + 1) for bus in range(999)], unit_buses=[0])
    buses = part_that_matters(chain, [np.array([500, 501]), np.array([560]), np.array([990])])
    assert len(buses) == MOST_BUSES
    assert set(range(500, 561)) <= set(buses)
    assert 990 not in buses
    points, geographic = positions(chain, buses)
    assert not geographic
    assert np.hypot(*np.diff(points, axis=0).T) == pytest.approx(1.0, abs=0.05)


def test_coordinates_are_used_and_a_bus_without_any_lies_between_its_neighbours():
    chain = make_network([(0, 1), (1, 2)], unit_buses=[0])
    placed = replace(chain, buses=chain.buses.assign(x=[0.0, np.nan, 4.0], y=[1.0, np.nan, 3.0]))
    points, geographic = positions(placed, np.arange(3))
    assert geographic
    assert points.tolist() == [[0, 1], [2, 2], [4, 3]]
