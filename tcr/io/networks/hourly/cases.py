"""The network cases that some files, folders and archives hold. Only the start of each file is read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pandas as pd

from tcr.errors import InputError
from tcr.io.networks import archives
from tcr.io.networks.hourly.dates import iidm_case_date, stated_time, time_in_name
from tcr.io.networks.powsybl import heads
from tcr.io.tabular import limits

_NETWORK_SUFFIXES = (".m", ".json", ".raw", ".rawx", ".uct", ".ucte", *heads.IIDM_SUFFIXES)


@dataclass(frozen=True)
class Member:
    """A file on disk, or one within it. `name` is as `archives.unpack(path)` has it."""

    path: Path
    name: PurePosixPath

    @property
    def whole_name(self) -> PurePosixPath:
        return PurePosixPath(self.path.parent.as_posix()) / self.name

    def __str__(self) -> str:
        """A compressed file goes by its own name, and one in a zip by the zip's and its own."""
        return str(self.path.parent / self.name if len(self.name.parts) > 1 else self.path)


@dataclass(frozen=True)
class CaseFile:
    """One state of the grid: a file, or CGMES profiles with an SSH first. `fault` is why it cannot be read."""

    members: tuple[Member, ...]
    time: pd.Timestamp | None
    fault: str = ""

    @property
    def name(self) -> str:
        return str(self.members[0])

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(member.path for member in self.members))


@dataclass(frozen=True)
class _Profile:
    """The header of a CGMES file. `kind` is what it describes: its profiles, for the area of one authority."""

    member: Member
    model_id: str
    kind: tuple[str, str]
    time: pd.Timestamp | None
    depends_on: tuple[str, ...]
    supersedes: tuple[str, ...]

    def holds(self, profile: str) -> bool:
        return profile in self.kind[0]


def find_cases(paths: Sequence[Path], timezone: str) -> list[CaseFile]:
    """In a folder or an archive, whatever is no network file is passed over."""
    cases, profiles = [], []
    for path, is_named in _files(paths):
        try:
            starts = archives.unpack(path, head_bytes=heads.HEAD_BYTES)
        except InputError:
            # It is refused once it is read, which a run for another day never does.
            starts = {PurePosixPath(path.name): b""}
        for name, content in starts.items():
            member = Member(path, name)
            named_time = time_in_name(str(member), timezone)
            if heads.cim_version(name, content):
                profiles.append(_profile(member, heads.text(content), named_time))
            elif _is_network(name, content) or (is_named and len(starts) == 1):
                dated = iidm_case_date(heads.text(content), binary=name.suffix.lower() == ".biidm")
                cases.append(CaseFile((member,), dated or named_time))
    return cases + _cgmes_cases(profiles)


def _files(paths: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Each file, and whether it is named itself rather than through its folder."""
    found: dict[Path, bool] = {}
    for path in paths:
        found |= dict.fromkeys(archives.files_under(path).values(), False) if path.is_dir() else {path: True}
        limits.check_size(str(path), len(found), limits.MAX_FILES, "files")
    return list(found.items())


def _is_network(name: PurePosixPath, head: bytes) -> bool:
    if name.suffix.lower() == ".json":
        return b"pandapower" in head
    return name.suffix.lower() in (*_NETWORK_SUFFIXES, *archives.PACKED) or heads.is_xiidm(head)


def _profile(member: Member, head: str, named_time: pd.Timestamp | None) -> _Profile:
    found = re.search(r"<\w+:FullModel\b.*?</\w+:FullModel>", head, re.DOTALL)
    header = found[0] if found else ""

    def texts(key: str) -> list[str]:
        return re.findall(rf"<\w+:Model\.{key}>\s*([^<]*?)\s*<", header)

    def links(key: str) -> tuple[str, ...]:
        return tuple(re.findall(rf"""<\w+:Model\.{key}\s+\w+:resource\s*=\s*["']([^"']*)""", header))

    about = re.search(r""":about\s*=\s*["']([^"']*)""", header)
    kind = (" ".join(sorted(texts("profile"))), " ".join(texts("modelingAuthoritySet")))
    time = stated_time("".join(texts("scenarioTime")[:1])) or named_time
    return _Profile(member, about[1] if about else str(member), kind, time, links("DependentOn"), links("Supersedes"))


def _cgmes_cases(profiles: list[_Profile]) -> list[CaseFile]:
    """A case for each time that has an SSH. While no area has an SSH for two times, all the profiles are one case."""
    states = [profile for profile in profiles if profile.holds("SteadyStateHypothesis")]
    others = [profile for profile in profiles if not profile.holds("SteadyStateHypothesis")]
    areas = {state.kind[1] for state in states}
    if len({(state.kind[1], state.time) for state in states}) == len(areas):
        members = tuple(profile.member for profile in (*states, *others))
        return [CaseFile(members, states[0].time if states else None)] if members else []

    states_by_time = _grouped(states, [state.time for state in states])
    others_by_kind = _grouped(others, [other.kind for other in others])
    cases = []
    for own in states_by_time.values():
        superseded = {name for state in own for name in state.supersedes}
        own = [state for state in own if state.model_id not in superseded] or own
        faults = [f"the area {area} has no SSH profile for its time" for area in areas - {each.kind[1] for each in own}]
        chosen = list(own)
        for alike in others_by_kind.values():
            fitting = _fitting(alike, own)
            if not fitting and alike[0].holds("Topology"):
                faults.append("it has no TP profile for its time, though the other times have their own")
            chosen += fitting
        cases.append(CaseFile(tuple(profile.member for profile in chosen), own[0].time, min(faults, default="")))
    return cases


def _grouped(profiles: list[_Profile], keys: Iterable[object]) -> dict[object, list[_Profile]]:
    groups: dict[object, list[_Profile]] = {}
    for key, profile in zip(keys, profiles, strict=True):
        groups.setdefault(key, []).append(profile)
    return groups


def _fitting(alike: list[_Profile], states: list[_Profile]) -> list[_Profile]:
    """Of the profiles of one kind, those that go with these SSH profiles.

    A solved state holds for its own time alone, and so does a topology if there are several. Of the others, those count
    that the SSH names, else those that lie nearest to it, else the latest that are not after it.
    """
    time, place = states[0].time, set(PurePosixPath(str(states[0].member)).parents)
    is_by_time = alike[0].holds("Topology") and not alike[0].holds("Boundary") and len({p.time for p in alike}) > 1
    if is_by_time or alike[0].holds("StateVariables"):
        alike = [profile for profile in alike if profile.time == time]
    needed = {name for state in states for name in state.depends_on}

    def rank(profile: _Profile) -> tuple[bool, int, bool, float]:
        shared_folders = len(place & set(PurePosixPath(str(profile.member)).parents))
        age_s = (time - profile.time).total_seconds() if time and profile.time else 0.0
        return profile.model_id in needed, shared_folders, age_s >= 0, -abs(age_s)

    best = max(map(rank, alike), default=None)
    return list({profile.model_id: profile for profile in alike if rank(profile) == best}.values())
