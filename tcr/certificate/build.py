"""Writes the outcome of each span into the certificate tables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from tcr.certificate import annexes, orders
from tcr.certificate.cautions import Cautions
from tcr.certificate.costs import forecast_shares, with_costs
from tcr.certificate.grid_limits import RowNames, grid_rows
from tcr.certificate.islands import balance_prices, island_rows
from tcr.certificate.ledger import Columns, frame, take
from tcr.certificate.other_limits import other_rows
from tcr.certificate.proofs import proof_rows
from tcr.certificate.repairs import SpanRepairs
from tcr.certificate.solution import Outcome
from tcr.model import participation
from tcr.model.certificates import COLUMNS, Certificates

if TYPE_CHECKING:
    from tcr.physics.ampacity.ratings import WeatherRatings


class CertificateBuilder:
    def __init__(self, repairs: SpanRepairs, weather_ratings: WeatherRatings | None) -> None:
        self._repairs, self._weather_ratings = repairs, weather_ratings
        self._names = RowNames(repairs.grid, repairs.belief)
        self._cautions = Cautions(repairs.grid)
        self._parts: dict[str, list[Columns]] = {name: [] for name in COLUMNS}

    def add(self, outcome: Outcome) -> None:
        """Add a span that `SpanRepairs.compared` has completed."""
        solution, limits = outcome.solution, outcome.solution.limits
        times_ns = limits.schedule.times.asi8

        def keep(table: str, parts: Iterable[Columns]) -> None:
            self._parts[table] += [rows | {"time": times_ns[rows["time"]]} for rows in parts if len(rows["time"])]

        decisions = orders.decisions(outcome)
        keep("decisions", [decisions])
        keep("setpoints", [orders.setpoints(outcome)])
        keep("actions", orders.actions(solution))
        if outcome.plan is not None:
            keep("actions", [orders.switch_actions(outcome.plan)])

        nominal = self._repairs.nominal_conditions(limits.schedule)
        loadings, matters = grid_rows(outcome, self._names, limits.grid.layout.bounds(nominal))
        islands = island_rows(solution)
        constraints = [take(loadings, matters), *other_rows(outcome, islands)]
        keep("constraints", [with_costs(constraints, decisions)])
        keep("loadings", [take(loadings, loadings["kind"] != "unit_p")])
        keep("balances", balance_prices(solution, islands, outcome.infeasible))
        keep("forecast_shares", forecast_shares(self._repairs, solution, decisions["forecast_error_cost"]))
        for repair, other in outcome.others.items():
            keep("proofs", proof_rows(repair, other, self._names))

        voltages = list(annexes.voltages(solution))
        keep("voltages", voltages)
        keep("ratings", annexes.ratings(limits.conditions, nominal, self._weather_ratings, limits.grid.case.equipment))
        keep("islanding", annexes.islanding(solution))
        keep("unenforced", annexes.unenforced(solution, self._names))
        has_breaches = any(len(rows["time"]) for rows in voltages)
        self._cautions.add(solution, has_breaches=has_breaches, is_any_withheld=outcome.is_any_withheld)

    def certificates(self) -> Certificates:
        tables = {name: frame(name, parts) for name, parts in self._parts.items()}
        has_margins = self._repairs.belief.samples is not None
        is_in_doubt = has_margins and participation.losses_in_doubt(self._repairs.case)
        notes = (participation.LOSSES_IN_DOUBT,) if is_in_doubt else ()
        return Certificates(**tables, warnings=self._cautions.warnings(), notes=notes)
