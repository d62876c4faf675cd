"""The moves and prices of the repairs that the cost is compared with, so that those costs can be verified too."""

from tcr.model.declaration import TIME, Column, Contract
from tcr.model.tables.constraints import AFTER_MOVES, CONTINGENCY, TOPOLOGY

CONTRACT = Contract(
    name="proofs",
    row="an hour and a move or a price of one of the other repairs",
    key=("time", "repair", "role", "kind", "id", "contingency", "topology", "after_moves", "side"),
    computed=True,
    columns=(
        TIME,
        Column(
            "repair",
            "text",
            "`model` has the margins for all but forecast errors; in `continuous`, shifters may lie between taps; "
            "`unswitched` has all its margins, and no switching.",
            choices=("nominal", "congestion", "model", "continuous", "unswitched"),
        ),
        Column("role", "text", "What `value` is.", choices=("move", "price")),
        Column("kind", "text", "Of a move, as in `actions` or `q_mvar`; of a price, as in `constraints`."),
        Column("id", "text", "Its unit, line, link or bus."),
        CONTINGENCY,
        TOPOLOGY,
        AFTER_MOVES,
        Column("side", "count", "As in `constraints`; 0 for a move or a balance.", low=-1, high=1),
        Column("limit", "number", "The bound that a priced row was held to, margin taken off.", nullable=True),
        Column("value", "number", "The change, or the price."),
        Column("conflict_weight", "number", "As in `constraints` and `balances`."),
    ),
)
