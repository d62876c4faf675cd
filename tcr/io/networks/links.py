"""HVDC links as the rows of `Network.links`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tcr.model.network import Network

_OPEN = "This link is out of service, and left out: "


def open_link_notes(ids: Iterable[str]) -> list[str]:
    """A note for each, by which `open_links` knows it: the network's table holds only those in service."""
    return [f"{_OPEN}{name}." for name in ids]


def open_links(network: Network) -> list[str]:
    return [note.removeprefix(_OPEN).removesuffix(".") for note in network.notes if note.startswith(_OPEN)]


def seen_from_from_bus(links: pd.DataFrame) -> pd.DataFrame:
    """Restate links whose `p_mw` is what their sending end draws, negative where that is the to bus.

    A link that sends s delivers d = efficiency s - loss_mw. `Network.links` counts the flow p at the from bus, so one
    that runs backwards has p = -d, and its to bus receives -s = p / efficiency - loss_mw / efficiency.
    Its `min_mw` likewise counts what the to bus sends, and becomes what then arrives.
    """
    backwards = links["p_mw"] < 0
    efficiency, loss_mw = links["efficiency"], links["loss_mw"]
    delivered_mw = efficiency * links["p_mw"].abs() - loss_mw
    if "min_mw" in links:
        arriving_mw = np.minimum(efficiency * links["min_mw"] + loss_mw, 0.0)
        links = links.assign(min_mw=np.where(backwards, arriving_mw, links["min_mw"]))
    return links.assign(
        p_mw=np.where(backwards, -delivered_mw, links["p_mw"]),
        efficiency=np.where(backwards, 1 / efficiency, efficiency),
        loss_mw=np.where(backwards, loss_mw / efficiency, loss_mw),
    )


def injections_mw(links: pd.DataFrame) -> dict[str, pd.Series]:
    """What each link injects at its "from" and its "to" end."""
    return {"from": -links["p_mw"], "to": links["efficiency"] * links["p_mw"] - links["loss_mw"]}
