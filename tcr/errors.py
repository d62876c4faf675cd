"""How bad input is reported."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One fault in an input: the file, the place in it, what is wrong and how to cure it."""

    file: str
    place: str
    what: str
    cure: str

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        return f"{where}: {self.what.rstrip('.')}. {self.cure}".strip()


class Missing(Problem):
    """A file or some rows that are not there, and may yet arrive. A scheduled run can wait for them."""


class Passing(Problem):
    """A fault that may be gone on another try, such as a service that does not answer."""


class InputError(ValueError):
    """Input that is wrong or ambiguous. Holds every problem found, so that one pass can fix them all."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))
