"""Which file holds when. Only names and headers count here, so the files hold no grid."""

import datetime as dt
import gzip
import zipfile

import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.networks.hourly.cases import find_cases
from tcr.io.networks.hourly.dates import time_in_name
from tcr.io.networks.hourly.plan import HOUR, plan_given_hours, plan_own_hours, with_history

MONDAY = pd.Timestamp("2026-06-01T00:00Z")


def cases_at(folder, *hours, timezone="UTC"):
    folder.mkdir(exist_ok=True)
    for hour in hours:
        (folder / f"{MONDAY + hour * HOUR:%Y%m%d_%H%M}.raw").touch()
    return find_cases([folder], timezone)


def hours_of(held):
    return [(each.start - MONDAY) / HOUR for each in held]


def at(*hours):
    return pd.DatetimeIndex([MONDAY + hour * HOUR for hour in hours])


def profile(kind, time, model_id, area="north", needs=""):
    return f"""<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#"><md:FullModel rdf:about="{model_id}">
    <md:Model.scenarioTime>2026-06-01T{time}:00Z</md:Model.scenarioTime><md:Model.DependentOn rdf:resource="{needs}"/>
    <md:Model.profile>http://iec.ch/TC57/ns/CIM/{kind}-EU/3.0</md:Model.profile>
    <md:Model.modelingAuthoritySet>{area}</md:Model.modelingAuthoritySet></md:FullModel></rdf:RDF>"""


def members(folder, **profiles):
    for name, arguments in profiles.items():
        (folder / f"{name}.xml").write_text(profile(*arguments))
    return {case.members[0].name.stem: case for case in find_cases([folder], "UTC")}


@pytest.mark.parametrize(
    ("name", "utc"),
    [
        ("20260601_1030_FO1_FR0.uct", "2026-06-01T08:30"),
        ("20260601T1030Z_1D_BE_SSH_001.xml", "2026-06-01T10:30"),
        ("case 2026-06-01T10:30+01:00.raw", "2026-06-01T09:30"),
        ("archive/2025-01-01/2026060110.raw", "2026-06-01T08:00"),
        ("2026/06/01/1030.raw", "2026-06-01T08:30"),
        ("20261025_0230_FO7_FR0.uct", "2026-10-25T00:30"),
        ("20261025_B230_FO7_FR0.uct", "2026-10-25T01:30"),
        ("case9241.raw", None),
        ("20261399_1030.raw", None),
    ],
)
def test_a_time_in_a_name_is_on_the_studys_clock_unless_it_has_a_zone(name, utc):
    assert time_in_name(name, "Europe/Paris") == (utc and pd.Timestamp(utc, tz="UTC"))


def test_a_case_date_goes_before_the_name_in_any_archive(tmp_path):
    head = '<iidm:network xmlns:iidm="http://www.powsybl.org/schema/iidm/1_12" caseDate="2026-06-01T{}:30:00+02:00">'
    (tmp_path / "20200101_0000.xiidm.gz").write_bytes(gzip.compress(head.format(12).encode()))
    with zipfile.ZipFile(tmp_path / "day.zip", "w") as archive:
        archive.writestr("inner/b.xml", head.format(13))
        archive.writestr("README.txt", "no network")
    assert hours_of(plan_own_hours(find_cases([tmp_path], "UTC"), "UTC").ahead) == [10, 11]


def test_a_day_takes_only_its_own_files_whatever_is_wrong_with_others(tmp_path):
    cases = cases_at(tmp_path, *(hour + 0.5 for hour in range(72) if hour != 3), 60.75)
    assert hours_of(plan_own_hours(cases, "UTC", [dt.date(2026, 6, 2)]).ahead) == list(range(24, 48))


def test_quarter_hours_are_intervals_of_their_own(tmp_path):
    assert list(plan_own_hours(cases_at(tmp_path, 10, 10.25, 10.5, 10.75), "UTC").times) == [
        *at(10, 10.25, 10.5, 10.75)
    ]


@pytest.mark.parametrize(
    ("hours", "dates", "words"),
    [
        ((10.5, 12.5), (), "2026-06-01 11:00 UTC is missing"),
        ((22, 23, 25, 26), (), "2026-06-02 00:00 UTC is missing"),
        (range(23), [dt.date(2026, 6, 1)], "2026-06-01 23:00 UTC is missing"),
        ((10, 11), [dt.date(2026, 6, 3)], "no network file for 2026-06-03"),
        ((10.5, 11, 11.5, 12.5), (), "20260601_1100.raw.*two network files.*11:00 UTC.*20260601_1130.raw"),
    ],
)
def test_a_missing_hour_and_two_files_for_one_are_refused_by_name(tmp_path, hours, dates, words):
    with pytest.raises(InputError, match=words):
        plan_own_hours(cases_at(tmp_path, *hours), "UTC", dates)


def test_a_file_with_no_time_is_refused_by_name(tmp_path):
    (tmp_path / "spare.raw").touch()
    with pytest.raises(InputError, match=r"spare\.raw.*no case date"):
        plan_own_hours(cases_at(tmp_path, 10), "UTC")


def test_a_file_holds_until_the_next_unless_there_is_one_for_each_hour(tmp_path):
    plan = plan_given_hours(cases_at(tmp_path / "few", 0, 6, 12, 30), "UTC", at(7, 8, 12, 13), HOUR)
    assert hours_of(plan.ahead) == [6, 12]
    assert "an earlier network file holds" in plan.notes[0]
    for times in (at(1, 2, 3), at(5), at(-1)):
        with pytest.raises(InputError, match="is missing"):
            plan_given_hours(cases_at(tmp_path / "hourly", 0, 1, 3, 4), "UTC", times, HOUR)


def test_the_history_takes_no_file_of_the_hours_to_repair_and_none_that_is_too_old(tmp_path):
    plan = plan_own_hours(cases_at(tmp_path / "ahead", 96.5), "UTC")
    assert hours_of(with_history(plan, cases_at(tmp_path / "a", 0.5, 30.5, 80.5, 96.5), 2, "UTC").past) == [30, 80]
    assert hours_of(with_history(plan, cases_at(tmp_path / "b", 70, 80.25, 80.75), 2, "UTC").past) == [70, 80.25, 80.75]


def test_each_ssh_gets_the_equipment_that_it_names_and_the_topology_of_its_time(tmp_path):
    cases = members(
        tmp_path,
        old=("CoreEquipment", "00:00", "old"),
        new=("CoreEquipment", "00:00", "new"),
        a=("SteadyStateHypothesis", "10:30", "a", "north", "old"),
        b=("SteadyStateHypothesis", "11:30", "b", "north", "new"),
        c=("SteadyStateHypothesis", "12:30", "c", "north", "new"),
        tp_a=("Topology", "10:30", "tp a"),
        tp_b=("Topology", "11:30", "tp b"),
        sv_a=("StateVariables", "10:30", "sv a"),
    )
    assert {member.name.stem for member in cases["a"].members} == {"a", "old", "tp_a", "sv_a"}
    assert {member.name.stem for member in cases["b"].members} == {"b", "new", "tp_b"}
    assert [bool(case.fault) for case in cases.values()] == [False, False, True]


def test_an_hour_that_lacks_an_areas_ssh_is_at_fault(tmp_path):
    kind = "SteadyStateHypothesis"
    cases = members(tmp_path, a=(kind, "10:30", "a"), b=(kind, "11:30", "b"), c=(kind, "10:30", "c", "south"))
    assert not cases["a"].fault
    assert "south has no SSH" in cases["b"].fault
