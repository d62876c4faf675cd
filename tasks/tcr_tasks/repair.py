"""The certificates of every hour, made a chunk of days at a time so that workers can share them."""

from __future__ import annotations

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from tcr.progress import OutOfTime, deadline, seconds_left, until
from tcr.store.entry import Entry, Output
from tcr.store.files import require_store
from tcr.store.fingerprint import Code, fingerprint
from tcr.store.hours import Hours
from tcr_contracts.results import joined
from tcr_tasks.stage import Job, stage

if TYPE_CHECKING:
    import pandas as pd

    from tcr.model.certificates import Certificates
    from tcr.store.model import StoredModel

# Days that ramps tie must still be joined once the time is up. That may take this share more of the repair's time.
JOINING_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Chunk:
    """Blocks of days to repair. It holds no table: a worker reads what it needs from the store.

    If it `resumes`, the folder already holds what an earlier attempt finished.
    """

    model: StoredModel
    blocks: list[Hours]
    days_a_span: int
    timezone: str
    folder: Path
    code: Code
    longest_span: int | None = None
    deadline: float = math.inf
    resumes: bool = False

    @property
    def may_stop(self) -> bool:
        return self.deadline < math.inf


@stage(study=["model", "physics", "timezone"], settings=["tcr.model.case"])
def repair(job: Job, hours: Hours, has_time_limit: bool, **stages: Entry | None) -> Output:
    """`stages` are those of the run that `StoredModel` reads, by name. One that the study lacks is None."""
    from tcr.certificate.batch import interruptible_span, span_days
    from tcr.store.blocks import plan_chunks, unwritten
    from tcr.store.model import STAGES, StoredModel

    study, engine, done, began = job.study, job.engine, 0, time.time()

    def advance(count: int) -> None:
        nonlocal done
        done += count
        engine.progress("repair", done, len(hours.times))

    if set(stages) != set(STAGES):
        raise TypeError(f"a stored run could not be verified: the stages {set(stages) ^ set(STAGES)} do not match")
    entries = {name: entry for name, entry in stages.items() if entry}
    model = StoredModel(entries, study.model, study.physics, study.settings, hours.step_h)
    network = model.case.network
    n_day = len(hours.dates(study.timezone))
    days_a_span = span_days(model.case, n_day)
    longest_span = interruptible_span(model.case, len(hours.times), n_day) if has_time_limit else None
    parts = plan_chunks(hours, study.timezone, len(network.units) + len(network.buses), engine.width, days_a_span)
    blocks = [block for part in parts for block in part]
    whole = Chunk(model, blocks, days_a_span, study.timezone, job.folder, fingerprint(__name__), longest_span)
    chunks = [replace(whole, blocks=part, deadline=deadline(), resumes=bool(job.attempt)) for part in parts]
    earlier = [_resume(job.attempt, job.folder)] if job.attempt else []
    if model.case.has_days_in_turn:
        outputs = _in_turn(chunks, advance)
    elif engine.serial or len(chunks) == 1:
        outputs = [repair_chunk(chunk, advance) for chunk in chunks]
    else:
        # A copy of the model has read nothing yet, and is small to send.
        outputs = engine.map("repair", repair_chunk, [replace(chunk, model=replace(model)) for chunk in chunks])
    if model.case.has_seams:
        joining_s = JOINING_SHARE * (deadline() - began)
        outputs.append(_join_days(replace(whole, deadline=deadline() + joining_s)))
    for abandoned in job.folder.glob(".*"):
        abandoned.unlink()
    output, left = _joined(earlier + outputs), unwritten(job.folder, blocks, study.timezone)
    if left.times.empty:
        return output
    if not has_time_limit:
        raise RuntimeError(f"the repair wrote no certificate for {left.first}")
    if len(left.times) == len(hours.times):
        raise OutOfTime
    return replace(output, facts={"uncertified": left.to_json()}, is_cut_short=True)


def _resume(attempt: Entry, folder: Path) -> Output:
    """Take over the blocks of an attempt that was cut short, and what it said of them."""
    for name in attempt.files:
        shutil.copyfile(attempt.folder / name, folder / name)
    return Output(None, notes=tuple(attempt.notes), warnings=tuple(attempt.warnings))


def _in_turn(chunks: list[Chunk], progress: Callable[[int], None]) -> list[Output]:
    """Each chunk starts from the energy and the topology that the one before left."""
    from tcr.store.blocks import read_block

    outputs, previous = [], None
    for chunk in chunks:
        outputs.append(repair_chunk(chunk, progress, previous))
        if outputs[-1].is_cut_short:
            break
        previous = _last_orders(read_block(chunk.folder, chunk.blocks[-1], chunk.timezone))
    return outputs


def repair_chunk(
    chunk: Chunk, progress: Callable[[int], None] | None = None, previous: pd.DataFrame | None = None
) -> Output:
    """Complete the chunk's blocks in its folder. `previous` setpoints replace those that the run starts from."""
    from tcr.model.certificates import Certificates
    from tcr.store.blocks import has_block, read_block, write_blocks
    from tcr_contracts import guards

    require_store(chunk.folder)
    if fingerprint(__name__) != chunk.code:
        raise ChildProcessError("a worker has another version of tcr or of its libraries; install the same everywhere")
    model, hours = chunk.model, Hours.joined(chunk.blocks)
    begun = [block for block in chunk.blocks if chunk.resumes and has_block(chunk.folder, block, chunk.timezone)]
    parts = [read_block(chunk.folder, block, chunk.timezone) for block in begun]
    left = hours
    for part in parts:
        left = left.without(part.decisions["time"])
    if parts and model.case.has_days_in_turn:
        previous = _last_orders(parts[-1])
    if progress and parts:
        progress(len(hours.times) - len(left.times))
    if len(left.times):
        parts += _repaired(chunk, left, progress, model.previous if previous is None else previous)
    if not parts:
        return Output(None, is_cut_short=True)

    certificates = parts[0] if len(parts) == 1 else Certificates.concat(parts)
    done = hours.times[hours.times.isin(certificates.decisions["time"])] if chunk.may_stop else hours.times
    # Days that ramps join are guarded once they are final.
    checks = [] if model.case.has_seams else guards.certificates(certificates, model.case.network, done)
    write_blocks(chunk.folder, chunk.blocks, chunk.timezone, certificates)
    is_cut_short = len(done) < len(hours.times)
    return Output(None, {}, checks, certificates.notes, certificates.warnings, is_cut_short)


def _repaired(
    chunk: Chunk, hours: Hours, progress: Callable[[int], None] | None, previous: pd.DataFrame | None
) -> list[Certificates]:
    """The certificates of as many of these hours as are done by the deadline, if any are."""
    from tcr.certificate.batch import CutShort, repair_hours

    model = chunk.model
    try:
        with until(chunk.deadline):
            seconds_left()
            whole = repair_hours(
                model.case,
                model.belief,
                model.candidates(hours.first, hours.end),
                model.loads(hours.first, hours.end),
                timezone=chunk.timezone,
                previous=previous,
                weather_ratings=model.ratings,
                progress=progress,
                joined=False,
                days_a_span=chunk.days_a_span,
                longest_span=chunk.longest_span,
            )
    except CutShort as cut:
        return [cut.done] if len(cut.done.decisions) else []
    except OutOfTime:
        return []
    return [whole]


def _last_orders(certificates: Certificates) -> pd.DataFrame:
    from tcr.model.schedule import last_orders

    return last_orders(certificates.setpoints, certificates.actions)


def _join_days(whole: Chunk) -> Output:
    """Repair again, together, the hours around each midnight across which a ramp breaks.

    A day that is not joined to all those before it by the deadline is dropped.
    """
    from tcr.certificate.batch import certify
    from tcr.certificate.repairs import SpanRepairs
    from tcr.certificate.seams import mend_seams
    from tcr.model.schedule import tabulate
    from tcr.model.spans import span_slices
    from tcr.store.blocks import StoredDays, drop_from, read_block, unwritten
    from tcr_contracts import guards

    model, timezone, blocks = whole.model, whole.timezone, whole.blocks
    if len((left := unwritten(whole.folder, blocks, timezone)).times):
        blocks = drop_from(whole.folder, blocks, timezone, left.first)
    if not blocks:
        return Output(None)
    hours = Hours.joined(blocks)
    if len(days := span_slices(hours.times, timezone)) > 1:
        repairs, stored = SpanRepairs(model.case, model.belief), StoredDays(whole.folder, blocks, timezone)

        def together(window: slice) -> Certificates:
            span = hours.times[window.start], hours.times[window.stop - 1] + hours.step
            schedule = tabulate(model.case, model.candidates(*span), model.loads(*span), model.previous)
            return certify(repairs, [schedule], model.ratings)

        with until(whole.deadline):
            n_joined = mend_seams(model.case, hours.times, days, stored, together, repairs.proofs)
        stored.flush()
        if n_joined < len(days):
            blocks = drop_from(whole.folder, blocks, timezone, hours.times[days[n_joined].start])
    checks = []
    for block in blocks:
        checks += guards.certificates(read_block(whole.folder, block, timezone), model.case.network, block.times)
    return Output(None, checks=checks)


def _joined(outputs: list[Output]) -> Output:
    checks = joined(check for output in outputs for check in output.checks)
    warnings = tuple(dict.fromkeys(warning for output in outputs for warning in output.warnings))
    notes = tuple(dict.fromkeys(note for output in outputs for note in output.notes))
    return Output(None, checks=checks, notes=notes, warnings=warnings)
