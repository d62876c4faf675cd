"""The evaluation's names, free of heavy imports so that the command line can offer them."""

from enum import StrEnum


class Task(StrEnum):
    PLANT = "plant"
    PLANT_GAIN = "plant-gain"
    PLANT_DEADBAND = "plant-deadband"
    PLANT_REGULATING = "plant-regulating"
    PLANT_SHIFT = "plant-shift"
    PLANT_MVAR_LIMITS = "plant-mvar-limits"
    PLANT_SPLIT = "plant-split"
    RATING = "rating"
    REACTANCE = "reactance"
    FEEDER = "feeder"
    SWITCHING = "switching"
    CURRENT = "current"
    SWITCHING_CURRENT = "switching-current"
    SHIFTERS = "shifters"
    SCHEDULES = "schedules"
    MARKET = "market"
    CURATIVE = "curative"
    CONTINGENCIES = "contingencies"
    INTERFACES = "interfaces"
    SUPPLY = "supply"
    SUPPLY_UNKNOWN = "supply-unknown"
    SECONDS = "seconds"
    FORECAST = "forecast"


class Part(StrEnum):
    METHODS = "methods"
    ABLATIONS = "ablations"
    SWEEPS = "sweeps"
    VALIDITY = "validity"
    SOUND = "sound"


TASKS, PARTS = tuple(map(str, Task)), tuple(map(str, Part))
