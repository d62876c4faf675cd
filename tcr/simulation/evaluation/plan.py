"""Which simulations the evaluation makes, and which methods it runs on each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from tcr.calibration.ablations import ABLATIONS
from tcr.errors import InputError, Problem
from tcr.model.settings import Settings
from tcr.simulation.evaluation.names import PARTS, TASKS
from tcr.simulation.evaluation.tasks import KINDS, TaskKind
from tcr.simulation.networks import PGLIB_PREFIX, benchmark_path
from tcr.simulation.ratings import load_year
from tcr.simulation.scenario import Scenario

# These two have no run of their own. Each is a uniform margin picked afterwards: the safest, and the cheapest that is
# as safe as tcr.
TUNED, EQUAL = "tuned-robust", "equal-robust"
METHODS = ("naive", "robust", TUNED, "chance-quantile", "nominal-opf", "tcr0", "paper", "tcr", "oracle")
# The baselines are the paper's, and are defined for its tasks only.
ON_EVERY_TASK = ("naive", "tcr", "oracle")
COMPARED = ("tcr", "paper")
ABLATED = ("none", "no-margin", *ABLATIONS)
UNIFORM_MARGINS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
RISKS = (0.01, 0.02, 0.05, 0.1, 0.2)
FINE_MARGINS = tuple(step / 40 for step in range(21))


@dataclass(frozen=True)
class Run:
    """One method on a trial's study. `setting` names what differs from the defaults, and `value` how."""

    part: str
    method: str
    setting: str = ""
    value: float = float("nan")
    ablation: str = "none"

    def settings(self, usual: Settings) -> Settings:
        changed = {self.setting: self.value} if self.setting in Settings.model_fields else {}
        named = self.method in ("naive", "robust", "chance-quantile", "tcr0", "paper")
        return Settings.model_validate(usual.model_dump() | {"method": self.method if named else "tcr"} | changed)


@dataclass(frozen=True)
class Trial:
    """One simulated study and the runs on it: the unit of parallel work."""

    task: str
    network: str
    scenario: Scenario
    weather: Path | None = None
    runs: tuple[Run, ...] = ()

    def __str__(self) -> str:
        return f"{self.task}-{self.scenario.variant} on {self.network}, seed {self.scenario.seed}"


@dataclass(frozen=True)
class Size:
    """How much is run. `histories` counts for each network and variant, and half as many have a sound model.

    `first_seeds` are those of the compared methods, of the fresh histories and of the sound models.
    """

    quick: bool
    first_seeds: tuple[int, int, int]
    histories: dict[str, int]
    test_hours: int
    validity_hours: int
    sweeps: dict[str, tuple[float, ...]]
    margins: tuple[float, ...]
    forecast_margins: tuple[float, ...]
    risks: tuple[float, ...]

    def studies(self, kind: TaskKind) -> Iterator[tuple[str, Scenario]]:
        """Each network with each variant. A quick run has only the last variant of a task that is not the paper's."""
        variants = kind.variants[-1:] if self.quick and not kind.of_the_paper else kind.variants
        for variant, network in product(variants, (kind.quick,) if self.quick else kind.networks):
            yield network, Scenario(field=variant == "field", test_hours=kind.hours_factor * self.test_hours)


# The published figures come from the seeds of a full run. No test uses them, and no fault is to be mended against them.
FULL = Size(
    quick=False,
    first_seeds=(3100, 4000, 5000),
    histories={"rating": 36, "reactance": 6, "feeder": 36},
    test_hours=96,
    validity_hours=24,
    sweeps={
        "fdr": (0.05, 0.1, 0.2),
        "risk": RISKS,
        "regime_bins": (1, 2, 4, 8),
        "noise": (0.5, 1, 2, 4),
        "history_hours": (120, 360, 1080),
        "headroom": (1.0, 1.2),
    },
    margins=UNIFORM_MARGINS,
    forecast_margins=FINE_MARGINS,
    risks=(0.02, 0.05, 0.2),
)
QUICK = Size(
    quick=True,
    first_seeds=(0, 1000, 2000),
    histories=dict.fromkeys(TASKS, 1),
    test_hours=24,
    validity_hours=12,
    sweeps={
        "fdr": (0.05, 0.2),
        "risk": (0.02, 0.1),
        "regime_bins": (1, 4),
        "noise": (1, 4),
        "history_hours": (120, 360),
    },
    margins=(0.0, 0.05, 0.15, 0.3),
    forecast_margins=(0.1, 0.2, 0.3, 0.5),
    risks=(0.02, 0.2),
)


def plan(
    size: Size, tasks: Sequence[str] | None = None, parts: Sequence[str] | None = None, weather: Path | None = None
) -> list[Trial]:
    """Every trial once, however many parts use it. Fails at once on a missing package or unusable weather."""
    usual_tasks = [task for task in TASKS if KINDS[task].in_quick_run or not size.quick]
    tasks = [task for task in TASKS if task in (tasks or usual_tasks)]
    parts = parts or PARTS
    if "rating" in tasks and weather:
        load_year(weather)
    runs: dict[Trial, list[Run]] = {}
    for task in tasks:
        for network, usual in size.studies(KINDS[task]):
            if network.startswith(PGLIB_PREFIX):
                benchmark_path(network)
            for scenario, run in _runs(size, task, usual):
                if run.part in parts:
                    runs.setdefault(Trial(task, network, scenario, weather), []).append(run)
    if not runs:
        cure = "Ablations and sweeps belong to the rating task, validity and sound also to reactance and feeder."
        raise InputError(Problem("--task and --part", "", "together they leave nothing to run", cure))
    return [replace(trial, runs=tuple(wanted)) for trial, wanted in runs.items()]


def _runs(size: Size, task: str, usual: Scenario) -> Iterator[tuple[Scenario, Run]]:
    kind, (methods_seed, validity_seed, sound_seed) = KINDS[task], size.first_seeds
    methods = METHODS if kind.of_the_paper else ON_EVERY_TASK
    margins = size.margins if kind.of_the_paper else size.forecast_margins if task == "forecast" else ()
    for number in range(1 if size.quick else kind.seeds):
        scenario = replace(usual, seed=methods_seed + number)
        yield from ((scenario, Run("methods", "robust", "robust_margin", margin)) for margin in margins)
        yield from ((scenario, Run("methods", method)) for method in methods if method != TUNED)
        if task == "rating":
            yield from ((scenario, Run("ablations", method, ablation=each)) for method in COMPARED for each in ABLATED)
            yield from _sweeps(size, scenario)
    if not kind.of_the_paper:
        return
    short = replace(usual, test_hours=size.validity_hours)
    for number in range(size.histories[task]):
        # The paper's method makes its promises for Gaussian meters on a linear grid only.
        for method, risk in product(("tcr",) if usual.field else COMPARED, size.risks):
            yield replace(short, seed=validity_seed + number), Run("validity", method, "risk", risk)
    for number in range(math.ceil(size.histories[task] / 2)):
        yield replace(short, seed=sound_seed + number, faults=0), Run("sound", "tcr")


def _sweeps(size: Size, scenario: Scenario) -> Iterator[tuple[Scenario, Run]]:
    for setting, values in size.sweeps.items():
        for value, method in product(values, ("paper",) if setting == "regime_bins" else COMPARED):
            simulated = {setting: value} if hasattr(scenario, setting) else {}
            yield replace(scenario, **simulated), Run("sweeps", method, setting, value)  # type: ignore[arg-type]
