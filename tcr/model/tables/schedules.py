"""What changes with time in a study of one network, in the history and ahead."""

from tcr.model.declaration import Column, Contract, id_names_a

RATE_KINDS = ("rate_a_mw", "rate_b_mw", "rate_c_mw")
KINDS_BY_ELEMENT = {
    "line": ("tap", "shift_deg", *RATE_KINDS),
    "bus": ("shunt_mvar",),
    "unit": ("voltage_setpoint_pu",),
    "link": ("link_mw",),
}
KINDS = tuple(kind for kinds in KINDS_BY_ELEMENT.values() for kind in kinds)

CONTRACT = Contract(
    name="schedules",
    row="a value, until the next of its kind and id",
    key=("time", "kind", "id"),
    columns=(
        Column("time", "time", "When the value begins to hold, in UTC."),
        Column("kind", "text", "What is set.", choices=KINDS),
        Column("id", "text", "The line, bus, unit or link."),
        Column("value", "number", "The value. A rating of 0 is unlimited.", unlimited=True),
    ),
    rules=tuple(id_names_a(element, *kinds) for element, kinds in KINDS_BY_ELEMENT.items()),
    log=True,
)
