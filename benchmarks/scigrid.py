"""A day of SciGRID-DE (PyPSA contributors, CC BY 4.0) with its 38 pumped-storage plants, redispatched beside PyPSA.

The candidate is the market's dispatch, which PyPSA finds with no line limits. Lines are then held to 70% of their
ratings. PyPSA's redispatch cost is its optimum under those limits less the market's.
"""

from __future__ import annotations

import logging
import os
from typing import Any

import tcr
from benchmarks.measure import timed

PATH_VARIABLE = "SCIGRID_DE"
USABLE_SHARE = 0.7
# At 70% these three cannot supply their loads. PyPSA's own example raises them to this rating.
REINFORCED, REINFORCED_MW = ["316", "527", "602"], 1715.0
UNLIMITED_SHARE = 1e3


def main() -> None:
    if PATH_VARIABLE not in os.environ:
        print(f"Skipped: set {PATH_VARIABLE} to the netCDF file of PyPSA's example network scigrid_de.")
        return
    import pypsa

    logging.disable(logging.WARNING)
    limited = pypsa.Network(os.environ[PATH_VARIABLE])
    limited.lines.loc[REINFORCED, "s_nom"] = REINFORCED_MW
    limited.lines["s_max_pu"] = USABLE_SHARE
    market = limited.copy()
    market.lines["s_max_pu"] = market.transformers["s_max_pu"] = UNLIMITED_SHARE
    market_cost = _optimum(market)
    market.lines["s_max_pu"] = limited.lines["s_max_pu"]
    market.transformers["s_max_pu"] = limited.transformers["s_max_pu"]

    study, reading_s = timed(lambda: tcr.build_study(market, settings={"prices": "cost_curves"}))
    calibration = tcr.calibrate(study)
    result, tcr_s = timed(lambda: tcr.repair_dispatch(study, calibration), repeats=2)
    copies = [limited.copy(), limited.copy()]
    optimum, pypsa_s = timed(lambda: _optimum(copies.pop()), repeats=2)

    cost, pypsa_cost = result.decisions["cost"].sum(), optimum - market_cost
    print(f"tcr:   {cost:,.2f} in {tcr_s:.2f} s, after {reading_s:.2f} s to make a study of the network")
    print(f"PyPSA: {pypsa_cost:,.2f} in {pypsa_s:.2f} s, {pypsa_s / tcr_s:.1f} times as long")
    if abs(cost - pypsa_cost) > 1e-6 * pypsa_cost:
        raise SystemExit("The costs differ.")
    if faults := tcr.verify(study, calibration, result):
        raise SystemExit(faults[0])


def _optimum(network: Any) -> float:
    network.optimize(solver_name="highs", log_to_console=False, threads=1)
    return float(network.objective)
