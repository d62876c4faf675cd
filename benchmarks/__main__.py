"""Runs each benchmark in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
from importlib import import_module

BENCHMARKS = {
    "lp": "speed:one_lp_an_hour",
    "repairer": "repairer:main",
    "stage": "stage:main",
    "ramps": "stage:ramps",
    "switching": "stage:switching",
    "ac": "speed:ac_repair",
    "outages": "speed:outages",
    "ac-outages": "ac_outages:one_hour",
    "ac-day": "ac_outages:secured_day",
    "security": "powsybl_security:main",
    "openrao": "powsybl_rao:main",
    "switches-openrao": "switches:against_openrao",
    "switches-case1354": "switches:case1354",
    "switches-safety": "switches:safety",
    "ampacity": "ampacity:main",
    "commands": "waiting:small_study",
    "run-case9241": "waiting:large_grid",
    "archive": "growth:archive",
    "features": "growth:features",
    "workers": "workers:calibration",
    "dask": "workers:dask",
    "case9241": "scale:case9241",
    "case30000": "scale:case30000",
    "case1354-currents": "calibration:main",
    "case1354-maintenance": "calibration:maintenance",
    "case2869-outages": "scale:case2869_outages",
    "case2869-curative": "curative:main",
    "growth": "scale:growth",
    "topologies": "scale:topologies",
    "hourly": "hourly:main",
    "scigrid": "scigrid:main",
    "validity": "validity:main",
    "seasons": "seasons:fortnights",
    "feedback": "seasons:backfill",
    "airports": "airports:main",
    "attainable": "attainable:main",
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Needs the `bench` extra.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if len(names) > 1:
        print(
            f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, one thread", flush=True
        )
        return max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names)
    module, function = BENCHMARKS[names[0]].split(":")
    print(f"\n{names[0]}", flush=True)
    getattr(import_module(f"benchmarks.{module}"), function)()
    return 0


if __name__ == "__main__":
    sys.exit(main())
