"""What the readings say about each tested parameter."""

from tcr.model.declaration import Column, Contract, id_names_a
from tcr.model.parameters import PARAMETERS

TOPOLOGY_KINDS = ("status", "split")
KINDS = ("rating", *dict.fromkeys(parameter.name for parameter in PARAMETERS), *TOPOLOGY_KINDS)
BUS_KINDS = (*(parameter.name for parameter in PARAMETERS if parameter.table == "buses"), "split")
ID_RULES = (id_names_a("line", *(kind for kind in KINDS if kind not in BUS_KINDS)), id_names_a("bus", *BUS_KINDS))
SPAN = (
    Column("start", "time", "When a wrong `status` or a `split` began, in UTC.", optional=True),
    Column("end", "time", "When it ended; empty if it lasted to the last reading.", optional=True),
)
TESTED = (
    Column("kind", "text", "The parameter.", choices=KINDS),
    Column("id", "text", "Its line, or the bus of a `shunt` or a `split`."),
    Column("p_value", "number", "Of the hypothesis that the nominal value is right.", low=0, high=1),
    Column("discovered", "flag", "Whether it is found wrong, at the false discovery rate `fdr`."),
    Column(
        "nominal",
        "number",
        "The network's value: MW for a rating, Mvar for a shunt, degrees for a shift, 1 if closed for a status, "
        "the busbars for a split, else pu.",
        unlimited=True,
    ),
    Column("estimate", "number", "What the readings alone say.", nullable=True, unlimited=True),
)

CONTRACT = Contract(
    name="findings",
    row="a tested parameter, or a span with a wrong topology",
    key=("kind", "id", "start"),
    computed=True,
    columns=(
        *TESTED,
        Column("trust", "number", "Weight of the estimate against the nominal value.", low=0, high=1),
        Column("calibrated", "number", "The value that the repair uses.", unlimited=True),
        Column("note", "text", "Anything else to know about it.", optional=True),
        *SPAN,
    ),
    rules=ID_RULES,
)
