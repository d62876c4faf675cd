"""How a flow run shows in Prefect: its name, its error logged once, and an event for users' automations."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from prefect import get_run_logger
from prefect.events import emit_event
from prefect.states import Failed, State

from tcr_flows import telling
from tcr_flows.telling import Subject
from tcr_flows.terminal import mention
from tcr_flows.wording import EXPECTED, put_on_clock, reasons, with_fields
from tcr_tasks.artifacts import slug
from tcr_tasks.prefect_api import flow_context

FAILED, NEEDS_ACTION, PUBLISHED = "tcr.run.failed", "tcr.run.needs-action", "tcr.run.published"
# The form proposes a name of this shape. A user may have typed one like it, so it is kept behind the run's own.
_LIKE_THE_FORMS = re.compile(r"[A-Z][a-z]+-[A-Z][A-Za-z ]{1,5}")


@dataclass
class Attendant:
    """Of the flow run that it is made in. A `quiet` one sends no message, as its backfill sends one for all days."""

    subject: Subject
    quiet: bool = False

    def __post_init__(self) -> None:
        self._run = flow_context().flow_run
        self._first_name = self._run.name
        self.rename()

    def rename(self, remark: str = "") -> None:
        """Name the run for its study and day, unless the user named it."""
        name = f"{self.subject.name} ({remark})" if remark else self.subject.name
        if self._run.deployment_id and not self._run.auto_scheduled and not is_random(self._first_name):
            if not _LIKE_THE_FORMS.fullmatch(self._first_name):
                return
            name = f"{name} · {self._first_name}"
        flow_context().client.set_flow_run_name(self._run.id, name)

    def published(self, to_act_on: Sequence[str], ending: Sequence[str], **facts: Any) -> None:
        self._emit(NEEDS_ACTION if to_act_on else PUBLISHED, to_act_on, facts)
        if to_act_on and not self.quiet:
            telling.send(self.subject, "needs action", to_act_on, ending, self._warn)

    def failed(self, error: Exception) -> Any:
        """Tell of it, and give the state for the flow to return. A fault of tcr is raised, for its traceback."""
        put_on_clock(error, self.subject.study.timezone)
        notes = list(getattr(error, "__notes__", ()))
        lines = [*reasons(error), *notes]
        in_ui = [with_fields(line) for line in lines]
        if telling.is_told(error):
            # The day's own run has logged and recorded it.
            logged = [with_fields(note) for note in notes] or ["Its first day failed."]
        else:
            logged = in_ui
            telling.record(self.subject, error)
            self._emit(FAILED, in_ui, {})
        if not self.quiet:
            telling.send(self.subject, "failed", in_ui if self._run.deployment_id else lines, (), self._warn)
        telling.mark_told(error)
        if not isinstance(error, EXPECTED):
            raise error
        for line in logged:
            get_run_logger().error("%s", line)
        state: State[Any] = Failed(message="\n".join(in_ui), data=error)
        _log_no_repeat(state)
        return state

    def _emit(self, event: str, lines: Sequence[str], facts: dict[str, Any]) -> None:
        study = self.subject.study.name
        resource = {"prefect.resource.id": f"tcr.study.{slug(study)}", "prefect.resource.name": study}
        about = {"study": study, "dates": [str(date) for date in self.subject.dates], "remark": self.subject.remark}
        emit_event(event, resource, payload=about | facts | {"reasons": list(lines[:20])})

    def _warn(self, line: str) -> None:
        mention(line)
        get_run_logger().warning("%s", line)


def is_random(name: str) -> bool:
    """Whether Prefect's server may have made the name up, as it does from an adjective and an animal."""
    import coolname.data

    config: Any = coolname.data.config

    def words(*lists: str) -> set[str]:
        return {word for each in lists for word in config[each].get("words", ())}

    adjectives = words("adjective", "adjective_near", "noun_adjective", "prefix", "size")
    adjective, _, animal = name.partition("-")
    return adjective in adjectives and animal in words("animal", "animal_breed", "animal_legendary")


def _log_no_repeat(state: State[Any]) -> None:
    """Prefect would log the state's message once more, as a Python literal."""
    logger = logging.getLogger("prefect.flow_runs")

    def is_no_repeat(record: logging.LogRecord) -> bool:
        is_repeat = record.getMessage().endswith(str(state))
        if is_repeat:
            logger.removeFilter(is_no_repeat)
        return not is_repeat

    logger.addFilter(is_no_repeat)
