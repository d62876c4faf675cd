"""The certificates of every hour, made a chunk of days at a time so that workers can share them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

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


@dataclass(frozen=True, eq=False)
class Chunk:
    """Blocks of days to repair. It holds no table: a worker reads what it needs from the store."""

    model: StoredModel
    blocks: list[Hours]
    days_a_span: int
    timezone: str
    folder: Path
    code: Code


@stage(study=["model", "physics", "timezone"], settings=["tcr.model.case"])
def repair(job: Job, hours: Hours, **stages: Entry | None) -> Output:
    """`stages` are those of the run that `StoredModel` reads, by name. One that the study lacks is None."""
    from tcr.certificate.batch import span_days
    from tcr.store.blocks import plan_chunks
    from tcr.store.model import STAGES, StoredModel

    study, engine, done = job.study, job.engine, 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        engine.progress("repair", done, len(hours.times))

    if set(stages) != set(STAGES):
        raise TypeError(f"a stored run could not be verified: the stages {set(stages) ^ set(STAGES)} do not match")
    entries = {name: entry for name, entry in stages.items() if entry}
    model = StoredModel(entries, study.model, study.physics, study.settings, hours.step_h)
    network = model.case.network
    days_a_span = span_days(model.case, len(hours.dates(study.timezone)))
    parts = plan_chunks(hours, study.timezone, len(network.units) + len(network.buses), engine.width, days_a_span)
    chunks = [Chunk(model, blocks, days_a_span, study.timezone, job.folder, fingerprint(__name__)) for blocks in parts]
    if model.case.has_storage:
        outputs = _in_turn(chunks, advance)
    elif engine.serial or len(chunks) == 1:
        outputs = [repair_chunk(chunk, advance) for chunk in chunks]
    else:
        # A copy of the model has read nothing yet, and is small to send.
        outputs = engine.map("repair", repair_chunk, [replace(chunk, model=replace(model)) for chunk in chunks])
    if model.case.has_seams:
        outputs.append(_join_days(replace(chunks[0], blocks=[block for part in parts for block in part])))
    for abandoned in job.folder.glob(".*"):
        abandoned.unlink()
    return _joined(outputs)


def _in_turn(chunks: list[Chunk], progress: Callable[[int], None]) -> list[Output]:
    """Each chunk starts from the energy that the one before left in store."""
    from tcr.store.blocks import read_block

    outputs, previous = [], None
    for chunk in chunks:
        outputs.append(repair_chunk(chunk, progress, previous))
        setpoints = read_block(chunk.folder, chunk.blocks[-1], chunk.timezone).setpoints
        previous = setpoints[setpoints["time"] == setpoints["time"].max()]
    return outputs


def repair_chunk(
    chunk: Chunk, progress: Callable[[int], None] | None = None, previous: pd.DataFrame | None = None
) -> Output:
    """Write the chunk's blocks to the stage's folder. `previous` setpoints replace those that the run starts from."""
    from tcr.certificate.batch import repair_hours
    from tcr.store.blocks import write_blocks
    from tcr_contracts import guards

    require_store(chunk.folder)
    if fingerprint(__name__) != chunk.code:
        raise ChildProcessError("a worker has another version of tcr or of its libraries; install the same everywhere")
    model, hours = chunk.model, Hours.joined(chunk.blocks)
    certificates = repair_hours(
        model.case,
        model.belief,
        model.candidates(hours.first, hours.end),
        model.loads(hours.first, hours.end),
        timezone=chunk.timezone,
        previous=model.previous if previous is None else previous,
        weather_ratings=model.ratings,
        progress=progress,
        joined=False,
        days_a_span=chunk.days_a_span,
    )
    # Days that ramps join are guarded once they are final.
    checks = [] if model.case.has_seams else guards.certificates(certificates, model.case.network, hours.times)
    write_blocks(chunk.folder, chunk.blocks, chunk.timezone, certificates)
    return Output(None, checks=checks, notes=certificates.notes, warnings=certificates.warnings)


def _join_days(whole: Chunk) -> Output:
    """Repair again, together, the hours around each midnight across which a ramp breaks."""
    from tcr.certificate.batch import certify
    from tcr.certificate.repairs import SpanRepairs
    from tcr.certificate.seams import mend_seams
    from tcr.model.schedule import tabulate
    from tcr.model.spans import span_slices
    from tcr.store.blocks import StoredDays, read_block
    from tcr_contracts import guards

    model, hours, timezone = whole.model, Hours.joined(whole.blocks), whole.timezone
    if len(days := span_slices(hours.times, timezone)) > 1:
        repairs, stored = SpanRepairs(model.case, model.belief), StoredDays(whole.folder, whole.blocks, timezone)

        def together(window: slice) -> Certificates:
            span = hours.times[window.start], hours.times[window.stop - 1] + hours.step
            schedule = tabulate(model.case, model.candidates(*span), model.loads(*span), model.previous)
            return certify(repairs, [schedule], model.ratings)

        mend_seams(model.case, hours.times, days, stored, together, repairs.proofs)
        stored.flush()
    checks = []
    for block in whole.blocks:
        checks += guards.certificates(read_block(whole.folder, block, timezone), model.case.network, block.times)
    return Output(None, checks=checks)


def _joined(outputs: list[Output]) -> Output:
    checks = joined(check for output in outputs for check in output.checks)
    warnings = tuple(dict.fromkeys(warning for output in outputs for warning in output.warnings))
    notes = tuple(dict.fromkeys(note for output in outputs for note in output.notes))
    return Output(None, checks=checks, notes=notes, warnings=warnings)
