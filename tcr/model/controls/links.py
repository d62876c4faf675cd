"""The flows of the HVDC links that the study lists."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools
from tcr.model.case import Case
from tcr.model.changes import highest_within, lowest_within, over_time
from tcr.model.controls.control import Control, Range, one_each
from tcr.model.network import Network
from tcr.model.schedule import Schedule


def link_flow(case: Case) -> Control | None:
    table, links = case.links, case.network.links
    if table is None or not len(table):
        return None
    ids = table["link"].astype(str).to_numpy(object)
    link = links.index.get_indexer(ids)
    listed_min_mw = table["min_mw"].to_numpy(float)
    listed_max_mw = table["max_mw"].to_numpy(float)
    range_varies = _range_varies(case.network)[link]
    cost = table["cost"].to_numpy(float)

    def flows(schedule: Schedule) -> Range:
        """The listed range, narrowed to each hour's own where the network gives one by the hour."""
        intervals = schedule.times, case.step_h
        start_mw = over_time(case.network, "links", "p_mw", schedule.times)[:, link]
        min_mw = highest_within(case.network, "links", "min_mw", *intervals)[:, link]
        max_mw = lowest_within(case.network, "links", "max_mw", *intervals)[:, link]
        lowest_mw = np.where(range_varies, np.fmax(min_mw, listed_min_mw), listed_min_mw)
        highest_mw = np.where(range_varies, np.fmin(max_mw, listed_max_mw), listed_max_mw)

        if not case.early_balance:
            # Losses are linear in the flow, so against the direction for which they hold they would be a gain.
            efficiency = over_time(case.network, "links", "efficiency", schedule.times)[:, link]
            lowest_mw = np.where(efficiency < 1, np.maximum(lowest_mw, np.minimum(start_mw, 0.0)), lowest_mw)
            highest_mw = np.where(efficiency > 1, np.minimum(highest_mw, np.maximum(start_mw, 0.0)), highest_mw)

        can_move = lowest_within(case.network, "links", "in_service", *intervals)[:, link].astype(bool)
        can_move &= lowest_mw <= highest_mw
        return Range(start_mw, np.where(can_move, lowest_mw, start_mw), np.where(can_move, highest_mw, start_mw))

    def effect(network: Network) -> dict[str, sp.csr_array]:
        in_service = sp.diags_array(network.links["in_service"].to_numpy(float)[link], format="csr")
        return {
            "injection_mw": in_service @ network.link_injection[link],
            "link_mw": in_service @ one_each(link, len(links)),
        }

    return Control(kind="link_mw", bound_kind="link", ids=ids, cost_up=cost, cost_down=cost, range=flows, effect=effect)


def _range_varies(network: Network) -> Bools:
    if (changes := network.changes) is None:
        return np.zeros(len(network.links), bool)
    of_ranges = (changes["table"] == "links") & changes["column"].isin(["min_mw", "max_mw"])
    return network.links.index.isin(changes["id"][of_ranges])
