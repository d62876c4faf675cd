"""The evaluation's names, free of heavy imports so that the command line can offer them."""

from enum import StrEnum


class Task(StrEnum):
    RATING = "rating"
    REACTANCE = "reactance"
    FEEDER = "feeder"


class Part(StrEnum):
    METHODS = "methods"
    ABLATIONS = "ablations"
    SWEEPS = "sweeps"
    VALIDITY = "validity"
    SOUND = "sound"


TASKS, PARTS = tuple(map(str, Task)), tuple(map(str, Part))
