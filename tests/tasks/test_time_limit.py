"""A run's time limit, on a clock that stands still until some spans are repaired, and then jumps past it."""

import datetime as dt
import time
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from tcr import progress
from tcr.certificate.build import CertificateBuilder
from tcr.repair import highs
from tcr.store.schedules import Schedule
from tcr.store.verify import verify_store
from tcr_flows.status import status_of
from tcr_tasks import engine
from tcr_tasks.report import report_run
from tests.tasks.triangle import DAYS, content, dataset, recomputed, run, set_setting, store_of, tcr, write_triangle

LIMIT_S = 1000


@contextmanager
def late_after(n_span, by_s=1.1 * LIMIT_S):
    add, added = CertificateBuilder.add, []

    def counting(builder, outcome):
        add(builder, outcome)
        added.append(outcome)

    clock = SimpleNamespace(time=lambda: time.time() + by_s * (len(added) >= n_span))
    with mock.patch.object(CertificateBuilder, "add", counting), mock.patch.object(progress, "time", clock):
        yield


def limited(folder, **options):
    write_triangle(folder, **options)
    set_setting(folder, f"time_limit_s = {LIMIT_S}")
    return folder


def status(store, date):
    schedule = mock.Mock(Schedule, study="triangle", replays=False)
    return status_of(store, schedule, dt.datetime.now(dt.UTC), date)


def test_the_hours_that_are_done_are_published_and_reruns_go_on_from_them(tmp_path, capsys):
    study = limited(tmp_path / "study")
    with late_after(5):
        first = run(study, DAYS[0])
    store = store_of(study)
    assert sum(first.statuses.values()) == len(dataset(study)) == 5
    assert verify_store(store).faults == []

    said = "The time limit left 19 of 24 hours uncertified, first 2026-07-11 05:00"
    alerts = report_run(store, first.run_id, store.report_path(first.run_id))
    assert (alerts[0].level, alerts[0].text[: len(said)]) == ("act", said)
    assert status(store, DAYS[0]).code == 1
    assert said in status(store, DAYS[0]).details[0]
    assert tcr("show", "--store", store.root) == 0
    assert said in " ".join(capsys.readouterr().out.split())
    assert tcr("show", "2026-07-11T15:00", "--store", store.root) == 2
    assert said in capsys.readouterr().err
    assert tcr("runs", "--store", store.root) == 0
    assert "19 uncertified" in capsys.readouterr().out

    with late_after(10):
        second = run(study, DAYS[0])
    assert recomputed(second) == {"repair"}
    assert sum(second.statuses.values()) == 15
    last = run(study, DAYS[0])
    assert last.uncertified is None
    assert content(last) == content(run(limited(tmp_path / "at once"), DAYS[0]))
    assert verify_store(store).faults == []
    assert status(store, DAYS[0]).code == 0


def test_older_certificates_of_a_day_that_was_not_reached_do_not_pass_for_current(tmp_path):
    run(write_triangle(tmp_path))
    set_setting(tmp_path, f"time_limit_s = {LIMIT_S}")
    with late_after(6):
        assert run(tmp_path).dates == DAYS[:1]
    assert [status(store_of(tmp_path), day).code for day in DAYS] == [3, 1, 1]


@pytest.mark.parametrize("by_s", [1.1 * LIMIT_S, 2 * LIMIT_S])
def test_days_that_ramps_tie_are_published_only_once_joined(tmp_path, by_s):
    study = limited(tmp_path, ramp_mw_per_h=2)
    with late_after(2, by_s):
        cut = run(study)
    assert cut.dates == DAYS[: 2 if by_s < 1.25 * LIMIT_S else 1]
    assert run(study).dates == DAYS
    assert verify_store(store_of(study)).faults == []


def test_stores_go_on_from_the_last_day_that_was_done(tmp_path):
    def with_storage(folder):
        limited(folder)
        (folder / "storage.csv").write_text("unit,max_mwh,initial_mwh\ndear,5000,4000\n")
        text = (folder / "study.toml").read_text()
        (folder / "study.toml").write_text(text.replace("[inputs]", '[inputs]\nstorage = "storage.csv"'))
        return folder

    study = with_storage(tmp_path / "study")
    with late_after(1):
        assert run(study).dates == DAYS[:1]
    assert content(run(study)) == content(run(with_storage(tmp_path / "at once")))


def test_a_run_that_certifies_nothing_in_time_publishes_nothing(tmp_path):
    set_setting(write_triangle(tmp_path), "time_limit_s = 1e-6")
    with pytest.raises(progress.OutOfTime, match="nothing is published"):
        run(tmp_path)
    assert store_of(tmp_path).runs() == []


def test_a_solve_stops_at_the_deadline():
    rng, size = np.random.default_rng(0), 300
    model = highs.empty_model()
    model.addVars(size, np.zeros(size), np.ones(size))
    model.changeColsCost(size, np.arange(size, dtype=np.int32), -rng.random(size))
    starts, columns = size * np.arange(size), np.tile(np.arange(size), size)
    highs.add_free_rows(model, starts, columns, rng.normal(size=size**2))
    model.changeRowsBounds(size, np.arange(size, dtype=np.int32), np.full(size, -np.inf), np.ones(size))
    stopped = SimpleNamespace(time=lambda: 0.0)
    with mock.patch.object(progress, "time", stopped), progress.until(1e-4), pytest.raises(progress.OutOfTime):
        highs.run(model)
    assert highs.run(model) == highs.OPTIMAL


def test_calibration_and_repair_say_how_far_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "PROGRESS_EVERY_S", 0.0)
    table = pd.read_csv(write_triangle(tmp_path) / "measurements.csv")
    noise = np.random.default_rng(0).normal(0, 0.3, len(table))
    meters = [("injection_mw", "1", 120), ("injection_mw", "3", -120), ("flow_mw", "2", 80), ("flow_mw", "1", 40)]
    readings = [table.assign(kind=kind, id=at, value=mw + np.roll(noise, mw)) for kind, at, mw in meters]
    pd.concat([table, *readings]).to_csv(tmp_path / "measurements.csv", index=False)
    lines = []
    run(tmp_path, engine=engine.Engine(echo=lines.append))
    shares = [line.split()[:2] for line in lines if "%" in line]
    assert ["discovery", "50%"] in shares
    assert ["repair", "33%"] in shares
    assert shares[-1] == ["repair", "100%"]
