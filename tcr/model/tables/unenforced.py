"""The overloads that the `unmonitored` table tells the repair to leave."""

from tcr.model.declaration import Column, Contract
from tcr.model.tables.constraints import AFTER_MOVES, LIMIT, LIMIT_KEY, LIMIT_RULES, TOPOLOGY

CONTRACT = Contract(
    name="unenforced",
    row="an hour and unmonitored limit that the setpoints overload, with no outage or after its worst one",
    key=LIMIT_KEY,
    computed=True,
    columns=(
        *LIMIT,
        Column("limit", "number", "The limit in the calibrated model."),
        Column("value", "number", "The flow or current of the setpoints, signed."),
        TOPOLOGY,
        AFTER_MOVES,
    ),
    rules=LIMIT_RULES,
)
