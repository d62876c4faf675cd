"""The thresholds and ranges that a CRAC file puts in place of the network's own."""

from tcr.model.declaration import Column, Contract, id_names_a

RATE_KINDS = ("rate_a_mw", "rate_b_mw", "rate_c_mw")
KINDS_BY_ELEMENT = {
    "line": (*RATE_KINDS, "shift_min_deg", "shift_max_deg"),
    "link": ("min_mw", "max_mw"),
    "unit": ("p_min_mw", "p_max_mw", "cost_up", "cost_down"),
}
KINDS = tuple(kind for kinds in KINDS_BY_ELEMENT.values() for kind in kinds)

CONTRACT = Contract(
    name="crac",
    row="a threshold, a bound or a price, as read from OpenRAO's JSON file",
    key=("kind", "id"),
    columns=(
        Column("kind", "text", "What is set.", choices=KINDS),
        Column("id", "text", "The line, link or unit."),
        Column("value", "number", "The value."),
        Column("rated_in", "text", "What a rate limits in the AC flow.", optional=True, choices=("current", "mva")),
    ),
    rules=tuple(id_names_a(element, *kinds) for element, kinds in KINDS_BY_ELEMENT.items()),
    log=True,
)
