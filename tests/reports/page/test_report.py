import base64
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from tcr.reports.page import plots
from tcr.reports.page.markdown import as_markdown, hour_as_markdown
from tcr.reports.page.page import as_html
from tcr.reports.page.report import build_report
from tcr.reports.page.saved import as_json, from_json
from tcr.reports.page.track_record import earlier_days, score_earlier
from tcr.reports.reading.content import Alert, Bullets, Chart, Heading, Hours, Paragraph, Table
from tcr.reports.reading.findings import compare_findings
from tcr.store.store import Store
from tcr_tasks.report import report_run
from tests.reports.reading.archive import CHEAP, DEAR, DIRECT, FAR, NEAR, STUDY, TIMES
from tests.tasks.triangle import DAYS, run, set_setting, store_of

NAMES = (
    DIRECT,
    NEAR,
    FAR,
    CHEAP,
    DEAR,
    "[a](b)",
    "![a](b)",
    "`a`",
    "*a*",
    "_a_",
    "a\\",
    "# a",
    "- a",
    "1. a",
    "&lt;",
    "---",
)


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []


@pytest.fixture(scope="module")
def report(archive):
    return build_report(archive.store, archive.second)


def blocks(report, kind):
    return [block for section in report.sections for block in section.blocks if isinstance(block, kind)]


def chart_texts(chart):
    svg = ElementTree.fromstring(base64.b64decode(chart.image.split(",")[1]))
    assert not svg.findall(".//{*}script")
    return [element.text for element in svg.findall(".//{*}text")]


def test_the_summary_opens_with_what_needs_attention_gravest_first(report):
    assert report.sections[0].blocks[: len(report.alerts)] == report.alerts
    assert [alert.level for alert in report.alerts] == ["act", "act", "check", "check"]
    infeasible, score, unchecked, meter = (alert.text for alert in report.alerts)
    assert infeasible.startswith("No safe dispatch was found for 2 hours")
    assert "They held in 8 of 24 hours" in score
    assert f"line {FAR}" in unchecked
    assert NEAR in meter


def test_the_page_is_self_contained_and_names_stay_text(report):
    html = as_html(report)
    page = Parsed(html)
    assert not page.tags & {"iframe", "object"}
    assert html.count("<script") == 1
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not re.search(r"url\(|@import", html)
    assert {STUDY, f"line {DIRECT}", NEAR, f"line {FAR}", CHEAP, DEAR} <= set(page.texts)


def test_bad_meters_and_every_stages_checks_are_listed(report):
    rows = {row[:3] for table in blocks(report, Table) for row in table.rows}
    assert {("rating_mw", NEAR, "dead"), ("network", "units", "2"), ("repair", "setpoints", "50")} <= rows


def test_plots_show_names_as_text_and_no_reading_from_the_repaired_hours(archive, monkeypatch):
    drawn, draw = {}, plots.ratings
    monkeypatch.setattr(plots, "ratings", lambda series, *rest: drawn.update(series) or draw(series, *rest))
    charts = {chart.key: chart for chart in blocks(build_report(archive.store, archive.secure), Chart)}
    assert list(charts) == ["map", "cost-by-hour", "cost-by-limit", "loading", "ratings"]
    assert f"line {DIRECT}" in chart_texts(charts["loading"])
    assert {f"Line {DIRECT}", "Readings", "Calibrated"} <= set(chart_texts(charts["ratings"]))
    readings = drawn[DIRECT]["reading_mw"].dropna()
    assert len(readings) == 7 * 24
    assert readings.index.max() < pd.Timestamp(archive.secure.first_time)


def test_a_year_of_quarter_hours_makes_a_small_plot(archive):
    times = pd.date_range("2024", "2025", freq="15min", tz="UTC")
    decisions = pd.DataFrame({"time": times, "status": "infeasible", "cost": 3.0, "congestion_cost": 2.0})
    with plots.styled():
        chart = plots.cost_by_time(
            decisions.assign(forecast_error_cost=0.5, crossing_gain=0.0), replace(archive.first, step_h=0.25)
        )
    assert chart.title == "Cost by day"
    assert len(chart.image) < 200_000


@pytest.mark.parametrize("name", NAMES)
def test_markdown_keeps_a_name_as_text(name):
    content = [Heading(name), Paragraph(name), Bullets((name,)), Table((name, "x"), (False, True), ((name, "-1"),))]
    page = Parsed(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(as_markdown(content)))
    assert page.texts == [name, name, name, name, "x", name, "-1"]
    assert page.tags == {"h3", "p", "ul", "li", "table", "thead", "tbody", "tr", "th", "td"}


def test_artifacts_carry_every_section_under_valid_distinct_keys(report, monkeypatch):
    from prefect.client.schemas.actions import ArtifactCreate

    from tcr_tasks import artifacts

    made = {}

    def create(data, key, description):
        made[ArtifactCreate(key=key).key] = data, description
        return f"id-of-{key}"

    for name in ("create_markdown_artifact", "create_image_artifact"):
        monkeypatch.setattr(artifacts, name, create)
    artifacts.create_artifacts(report, Path("<b>.html"))
    assert len(made) == len(report.sections) + len(blocks(report, Chart))
    summary, verdict = made[artifacts.artifact_key(STUDY, "summary")]
    assert "No safe dispatch" in summary
    assert verdict == "Start here: 2 to act on, 2 to check"
    *links, chart = Parsed(MarkdownIt("commonmark", {"html": True}).render(summary.replace("svg+xml", "png"))).links
    assert links == [f"id-of-{artifacts.artifact_key(STUDY, section.key)}" for section in report.sections[1:]]
    assert chart.startswith("data:image/")
    assert not any("<" in data for data, _ in made.values())
    assert len({artifacts.artifact_key(name, "summary") for name in ("a-b", "a b", "A-b", "北", "南")}) == 5


def test_an_artifact_holds_each_changed_hour_whole_or_leads_to_the_page(report, monkeypatch):
    from tcr_tasks import artifacts

    def orders():
        made = {}
        monkeypatch.setattr(artifacts, "create_image_artifact", lambda *_: None)
        monkeypatch.setattr(artifacts, "create_markdown_artifact", lambda text, key, _: made.update({key: text}))
        artifacts.create_artifacts(report, Path("whole.html"))
        return made[artifacts.artifact_key(STUDY, "orders")]

    (book,) = blocks(report, Hours)
    changed = [hour_as_markdown(hour) for hour in book.hours if hour.status != "unchanged"]
    assert len(changed) > 10
    assert all(hour in orders() for hour in changed)
    assert "Units that would help, but are at their bounds" in orders()

    monkeypatch.setattr(artifacts, "MOST_CHARACTERS", len(changed[0]) + len(changed[1]) - 1)
    shortened = orders()
    assert (changed[0] in shortened, shortened.count("What to do")) == (True, 1)
    assert "too long for this view" in shortened
    assert "whole.html" in shortened


def test_a_long_run_keeps_its_gravest_hours_and_says_where_the_others_are(archive, monkeypatch):
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    monkeypatch.setattr("tcr.reports.page.orders.MOST_INTERVALS", 3)
    report = build_report(archive.store, archive.second)
    (book,) = blocks(report, Hours)
    assert sorted(hour.status for hour in book.hours) == ["infeasible", "infeasible", "repaired"]
    assert any("name the hour to `tcr show`" in block.text for block in blocks(report, Paragraph))


def test_only_earlier_hours_of_the_same_study_are_scored(archive):
    assert earlier_days(archive.store, archive.first) is None
    days = earlier_days(archive.store, archive.revised)
    assert [run.run_id for run in days.runs] == [archive.first.run_id]
    noon = pd.Timestamp("2024-10-26 12:00", tz=archive.first.timezone)
    early = score_earlier(days, replace(archive.revised, first_time=noon.isoformat()))
    assert early.hours["broke"].tolist() == [False] * 8 + [True] * 4


def test_a_feed_that_stopped_needs_attention(archive, monkeypatch):
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    for days, stopped in ((2, False), (4, True)):
        later = replace(archive.secure, first_time=(TIMES[-1] + pd.Timedelta(days=days)).isoformat())
        assert any("no reading from" in alert.text for alert in build_report(archive.store, later).alerts) == stopped


def test_a_rating_that_is_found_wrong_shows_its_lowest_value(archive):
    lowest_mw = archive.store.read_run(archive.secure)["ratings"]["calibrated_mw"].min()
    (found,) = (
        table for table in blocks(build_report(archive.store, archive.secure), Table) if "Trust" in table.headers
    )
    assert found.rows[0][found.headers.index("Lowest")] == f"{lowest_mw:.1f} MW"


def test_a_damaged_earlier_run_is_said_and_does_not_stop_the_report(archive, tmp_path, monkeypatch):
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    store = Store.open(shutil.copytree(archive.store.root, tmp_path / "store"))
    store.version_path(archive.first.run_id, archive.first.dates[0]).unlink()
    attention = report_run(store, archive.second.run_id, tmp_path / "report.html")
    assert any("the store is damaged" in alert.text for alert in attention)
    assert "No safe dispatch" in (tmp_path / "report.html").read_text("utf-8")


def test_new_and_gone_findings_reach_the_summary(archive, monkeypatch):
    now = archive.store.findings(archive.second)
    before = now.assign(id=FAR)
    now = pd.concat([now, before.assign(discovered=False)], ignore_index=True)
    assert compare_findings(before, now)[["id", "change"]].to_numpy().tolist() == [[DIRECT, "new"], [FAR, "gone"]]
    assert compare_findings(now, now)["change"].tolist() == [""]
    assert compare_findings(now, now.assign(discovered=False))["change"].tolist() == ["gone"]
    assert compare_findings(now, now[:0]).empty, "a run that tests nothing clears nothing"
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    monkeypatch.setattr(Store, "findings", lambda _, run: now if run.run_id == archive.second.run_id else before)
    alerts = build_report(archive.store, archive.second).alerts
    assert Alert("check", f"Newly found wrong: the rating of line {DIRECT}.") in alerts
    assert Alert("check", f"No longer found wrong: the rating of line {FAR}.") in alerts


@pytest.mark.usefixtures("unguarded")
@pytest.mark.parametrize("method", ["naive", "paper", "tcr"])
def test_a_baseline_that_rates_a_line_above_the_weather_says_so(triangle, monkeypatch, method):
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda *_: [])
    pd.read_csv(triangle / "weather.csv").assign(temp_air=48, wind_speed=0.1).to_csv(
        triangle / "weather.csv", index=False
    )
    set_setting(triangle, f'method = "{method}"')
    manifest, store = run(triangle, DAYS[0]), store_of(triangle)
    used_mw, weather_mw = store.read_run(manifest)["ratings"][["calibrated_mw", "weather_rating_mw"]].min()
    said = [alert.text for alert in build_report(store, manifest).alerts if "above the weather" in alert.text]
    assert len(said) == (method != "tcr")
    assert all(f"line 2 at {used_mw:.1f} MW where the weather gives {weather_mw:.1f} MW" in text for text in said)


@pytest.mark.usefixtures("unguarded")
def test_plots_are_drawn_again_only_if_a_stage_changed(triangle, monkeypatch):
    drawn, chart = [], Chart("cost", "Cost", "", "data:once")
    monkeypatch.setattr("tcr.reports.page.charts.charts", lambda selection, _: drawn.append(selection) or [chart])
    for day, drawings in ((DAYS[0], 1), (DAYS[0], 1), (DAYS[1], 2)):
        manifest = run(triangle, day)
        report_run(store_of(triangle), manifest.run_id, triangle / "report.html")
        page = (triangle / "report.html").read_text("utf-8")
        assert (len(drawn), manifest.run_id in page, chart.image in page) == (drawings, True, True)


def test_a_saved_report_comes_back_whole(report):
    assert from_json(as_json(report)) == report
