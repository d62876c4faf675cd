"""One dense LP an hour with every row and every curative column. It solves each outaged grid afresh."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from tcr.model.contingency import Contingency
from tests.repair.grids import incidence, wide


def topologies(case, time):
    """The states of the lines at each minute of the hour."""
    states = set()
    for minute in range(60):
        moment, closed = time + np.timedelta64(minute, "m"), case.network.lines["in_service"].copy()
        for row in () if case.switching is None else case.switching.itertuples():
            if row.start <= moment and not moment >= row.end:
                closed[row.line] = row.in_service
        states.add(tuple(closed))
    return [np.array(state) for state in states]


def parts(network, closed):
    joined = abs(incidence(network)[closed])
    return connected_components(joined.T @ joined, directed=False)[1]


class Hour:
    """Every quantity is affine in the variables: a matrix whose last column is the constant."""

    def __init__(self, case, p_mw, load_mw, fixed_deg=None):
        self.case, self.network, units, links = case, case.network, case.network.units, case.network.links
        self.outages = [Contingency(each, (each,)) if isinstance(each, str) else each for each in case.contingencies]
        self.curative = units["curative_mw"].any()
        shifters = [] if case.shifters is None else list(case.shifters.itertuples())
        movable = [] if case.links is None else list(case.links.itertuples())
        self.count = len(units) * (1 + self.curative * len(self.outages)) + len(shifters) + len(movable)
        variables = iter(np.eye(self.count + 1))
        self.one = np.eye(self.count + 1)[-1]
        self.below, self.zero = [], []

        self.p = np.array([next(variables) for _ in units.index]) + np.outer(p_mw, self.one)
        self.costs = list(zip(units["cost_up"], units["cost_down"], strict=True))
        self.within(self.p, units["p_min_mw"], units["p_max_mw"])
        self.shift = np.outer(self.network.lines["shift_deg"], self.one)
        for place, row in enumerate(shifters):
            line = self.network.lines.index.get_loc(row.line)
            self.shift[line] += next(variables)
            low, high = (row.min_deg, row.max_deg) if fixed_deg is None else (fixed_deg[place],) * 2
            self.within(self.shift[[line]], [low], [high])
            self.costs.append((row.cost, row.cost))
        self.link = np.outer(links["p_mw"], self.one)
        for row in movable:
            self.link[links.index.get_loc(row.link)] += next(variables)
            # A link with losses is never reversed. The lossy ones here are scheduled forwards.
            min_mw = max(row.min_mw, 0.0) if links.loc[row.link, "efficiency"] < 1 else row.min_mw
            self.within(self.link[[links.index.get_loc(row.link)]], [min_mw], [row.max_mw])
            self.costs.append((row.cost, row.cost))
        self.cures = [np.array([next(variables) for _ in units.index]) for _ in self.outages if self.curative]
        self.costs += [(0, 0)] * (self.count - len(self.costs))
        self.load = np.outer(load_mw, self.one)

    def within(self, values, low, high):
        for value, least, most in zip(values, low, high, strict=True):
            self.below += [value - most * self.one] if most < np.inf else []
            self.below += [least * self.one - value] if least > -np.inf else []

    def at(self, buses):
        return self.network.buses.index.to_numpy()[:, None] == buses.to_numpy()

    def injections(self, p, running):
        links = self.network.links
        delivered = links["efficiency"].to_numpy()[:, None] * self.link - np.outer(links["loss_mw"], self.one)
        by_links = (self.at(links["to_bus"]) * running) @ delivered - (self.at(links["from_bus"]) * running) @ self.link
        return self.at(self.network.units["bus"]) @ p + by_links - self.load

    def flows(self, left, injections):
        a, b = incidence(self.network), left / self.network.lines["x_pu"].to_numpy()
        shifted = -b[:, None] * np.radians(self.shift) * self.network.base_mva
        return b[:, None] * (a @ np.linalg.pinv(a.T @ (b[:, None] * a)) @ (injections - a.T @ shifted)) + shifted

    def secure(self, closed):
        lines, units, links = self.network.lines, self.network.units, self.network.links
        island, injections = parts(self.network, closed), self.injections(self.p, True)
        self.zero += [injections[island == each].sum(axis=0) for each in set(island)]
        self.within(self.flows(closed, injections), -lines["rating_mw"], lines["rating_mw"])
        for number, outage in enumerate(self.outages):
            left = closed * (1 - lines.index.isin(outage.lines) / lines["circuits"].to_numpy())
            part = parts(self.network, left > 0)
            largest = [np.bincount(part[island == each]).argmax() for each in set(island)]
            kept = np.isin(part, largest)
            running = (kept @ self.at(units["bus"])) & ~units.index.isin(outage.units)
            stages = [(self.p, lines["short_term_ratio" if self.curative else "emergency_ratio"])]
            if self.curative:
                cure, reach = self.cures[number], units["curative_mw"] * running
                self.within(cure, -reach, reach)
                self.within(self.p + cure, units["p_min_mw"], units["p_max_mw"])
                self.zero += [cure[(island == each) @ self.at(units["bus"])].sum(axis=0) for each in set(island)]
                stages.append((self.p + cure, lines["emergency_ratio"]))
            for p, ratio in stages if (left != closed).any() or outage.units or outage.links else ():
                after = self.injections(p * running[:, None], ~links.index.isin(outage.links)) * kept[:, None]
                for each in set(island):
                    share = self.at(units["bus"]) @ (units["participation"] * running).to_numpy() * (island == each)
                    after -= np.outer(share / (share.sum() or 1), after[island == each].sum(axis=0))
                inside = (left > 0) & (kept @ self.at(lines["from_bus"]))
                limit = (lines["rating_mw"] * ratio * left)[inside]
                self.within(self.flows(left, after)[inside], -limit, limit)

    def cost(self):
        below, zero, (up, down) = np.array(self.below), np.array(self.zero), np.array(self.costs).T
        split = [np.c_[rows[:, :-1], -rows[:, :-1]] for rows in (below, zero)]
        result = linprog(np.r_[up, down], split[0], -below[:, -1], split[1], -zero[:, -1])
        return result.fun if result.status == 0 else np.nan


def oracle(sample, fixed_deg=None):
    """Each hour's cost, or NaN where it has no repair. `fixed_deg` is hours by shifters."""
    p_mw, load_mw, costs = wide(sample.candidates, "p_mw"), wide(sample.loads, "p_mw", "bus"), []
    for place, time in enumerate(sample.candidates["time"].unique()):
        hour = Hour(sample.case, p_mw[place], load_mw[place], None if fixed_deg is None else fixed_deg[place])
        for closed in topologies(sample.case, time):
            hour.secure(closed)
        costs.append(hour.cost())
    return np.array(costs)
