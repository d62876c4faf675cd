"""The study file. Reading it opens no table."""

from __future__ import annotations

import os
import re
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
)

from tcr.errors import InputError, Problem
from tcr.io.study.paths import locate_inputs
from tcr.io.study.running import Notify, Waiting, locate_suites
from tcr.io.study.study_errors import explain
from tcr.io.tabular.options import ReadOptions, Zone
from tcr.io.tabular.problems import refuse
from tcr.io.tabular.text import GUESSED, read_text
from tcr.io.weather.options import ForecastOptions, WeatherOptions
from tcr.model.inputs import FILE_INPUTS
from tcr.model.settings import Model, Physics, Settings, Site

MAX_STUDY_BYTES = 1_000_000

_CHOICES = {"model", "physics", "method", "objective", "balance", "limit", "date_order", "stamps", "hour_numbers"}
_TOML_CURE = 'Write key = value, with text in straight "quotes", a decimal point in numbers and / in paths.'

Files = Annotated[tuple[Path, ...], BeforeValidator(lambda paths: [paths] if isinstance(paths, str) else paths)]


def _field_for_each_input(annotation: Any, default: Any, base: type[BaseModel]) -> Any:
    fields: dict[str, Any] = dict.fromkeys(FILE_INPUTS, (annotation, default))
    return create_model(f"{base.__name__}ByInput", __base__=base, **fields)


_InputFiles = _field_for_each_input(Files, (), BaseModel)
_InputOptions = _field_for_each_input(ReadOptions, ReadOptions(), ReadOptions)


class Inputs(_InputFiles):  # type: ignore[misc, valid-type]
    """The files of each input, under its name and with globs expanded. A table that the study lacks has none.

    `networks` are all the paths that the key `network` matches, and `network` is the first of them.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    network: Path
    networks: Files = ()
    past_networks: Files = ()
    all_contingencies: bool = False


class Reading(_InputOptions):  # type: ignore[misc, valid-type]
    """Options for every table, and under its name for a single one."""

    def options(self, table: str) -> ReadOptions:
        own = getattr(self, table)
        return ReadOptions(**{name: getattr(own, name) or getattr(self, name) for name in ReadOptions.model_fields})


class Description(BaseModel):
    """What a study says besides where its files are."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")
    model: Model = "dc"
    physics: Physics = "linear"
    timezone: Zone = "UTC"
    settings: Settings = Settings()
    reading: Reading = Reading()
    site: Site | None = None
    weather: WeatherOptions = Field(default=WeatherOptions(), validate_default=True)

    @field_validator("weather")
    @classmethod
    def _needs_no_wind(cls, weather: WeatherOptions, info: ValidationInfo) -> WeatherOptions:
        """An ambient rating takes the reference wind, so the weather may come without any."""
        settings = info.data.get("settings")
        if settings is None or not settings.ambient_ratings or weather.wind_m_s is not None:
            return weather
        return weather.model_copy(update={"wind_m_s": settings.reference_wind_m_s})

    def conflicts(self, file: str) -> list[Problem]:
        """Keys that are each allowed, but not together."""
        try:
            self.settings.limited(self.physics)
        except InputError as error:
            return [replace(problem, file=file) for problem in error.problems]
        return []


class _Content(Description):
    inputs: Inputs
    forecast: ForecastOptions | None = None
    expectations: dict[str, Path] = {}
    notify: Notify = Notify()
    schedule: Waiting = Waiting()


class StudyFile(_Content):
    """A study file's content, with absolute paths."""

    path: Path

    @property
    def has_weather(self) -> bool:
        return bool(self.inputs.weather or self.forecast)

    @property
    def all_contingencies(self) -> bool:
        return self.inputs.all_contingencies


def read_study_file(path: str | Path) -> StudyFile:
    """Read and check a study file, or the `study.toml` in a folder. Every file that it names exists."""
    study_file, problems = inspect_study_file(path)
    refuse(problems)
    return study_file


def inspect_study_file(path: str | Path) -> tuple[StudyFile, list[Problem]]:
    """The study, with those of its problems that leave its tables readable: missing files and wrong settings."""
    path = _file_of(path)
    data = _parse(path)
    data.setdefault("name", _default_name(path))
    problems = locate_inputs(data["inputs"], path) if isinstance(data.get("inputs"), dict) else []
    if isinstance(data.get("expectations"), dict):
        problems += locate_suites(data["expectations"], path)
    try:
        content = _Content.model_validate(data)
    except ValidationError as error:
        problems += explain(error, _Content, str(path))
        if any(fault["loc"][:1] != ("settings",) for fault in error.errors()):
            raise InputError(*problems) from None
        content = _Content.model_validate(data | {"settings": {}})
    if not content.inputs.candidates and not content.inputs.lines:
        cure = "Add it under [inputs]. Only a study that just rates its `lines` needs none."
        problems.append(Problem(str(path), "key inputs.candidates", "it is missing", cure))
    if content.inputs.weather_forecasts and not (content.inputs.weather or content.forecast):
        what = "past forecasts serve to judge the weather, and the study has none"
        problems.append(Problem(str(path), "key inputs.weather_forecasts", what, "Add weather, or [forecast]."))
    return StudyFile(path=path, **dict(content)), problems + content.conflicts(str(path))


class Outline(Description):
    """What is needed to wait for a study's files, or to say that it failed."""

    path: Path
    exists: bool
    notify: Notify = Notify()
    schedule: Waiting = Waiting()


def outline_of(path: str | Path) -> Outline:
    """It never fails: a key that is at fault has its default."""
    path = _file_of(path)
    known = {"path": path, "exists": os.path.isfile(path), "name": "study"}
    stated = {"name": _default_name(path)} | _readable_parts(path)
    for key in stated.keys() & {"name", "timezone", "notify", "schedule"}:
        with suppress(ValidationError):
            Outline.model_validate(known | {key: stated[key]})
            known[key] = stated[key]
    return Outline.model_validate(known)


def _readable_parts(path: Path) -> dict[str, Any]:
    """Of a file that is not valid TOML, those of its [tables] that are. A slip in one must not silence [notify]."""
    with suppress(InputError):
        return _parse(path)
    data: dict[str, Any] = {}
    with suppress(InputError):
        text, _ = read_text(path, max_bytes=MAX_STUDY_BYTES)
        for part in re.split(r"(?m)^(?=\[)", text):
            with suppress(ValueError, RecursionError):
                data |= _lower_case(tomllib.loads(part), str(path))
    return data


def _file_of(path: str | Path) -> Path:
    path = Path(path).absolute()
    return path / "study.toml" if path.suffix != ".toml" and path.is_dir() else path


def _default_name(path: Path) -> str:
    return (path.resolve().parent.name if path.stem == "study" else "") or path.stem


def _parse(path: Path) -> dict[str, Any]:
    text, encoding = read_text(path, max_bytes=MAX_STUDY_BYTES)
    if encoding.startswith(GUESSED) and not encoding.endswith("cp1252"):
        raise InputError(Problem(str(path), "", "the text is not UTF-8", "Save the file as UTF-8."))
    try:
        return _lower_case(tomllib.loads(text.replace("\xa0", " ")), str(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(Problem(str(path), "", f"this is not valid TOML: {error}", _TOML_CURE)) from None


def _is_number(key: str) -> bool:
    field = (Settings.model_fields | Site.model_fields).get(key)
    return field is not None and field.annotation in (int, float)


def _lower_case(table: dict[str, Any], file: str, within: str = "") -> dict[str, Any]:
    """Keys and choices in any letter case. The names within `[forecast]` are other people's, and stay as they are."""
    lowered: dict[str, Any] = {}
    for written, value in table.items():
        key = written.strip().lower()
        if key in lowered:
            raise InputError(Problem(file, f"key {written!r}", "it is given twice", "Keep one."))
        if isinstance(value, bool) and within in ("settings", "site") and _is_number(key):
            value = str(value).lower()  # pydantic would read true as 1
        if isinstance(value, dict) and within != "forecast":
            value = _lower_case(value, file, key)
        elif isinstance(value, str) and key in _CHOICES and within != "forecast":
            value = value.strip().lower()
        lowered[key] = value
    return lowered
