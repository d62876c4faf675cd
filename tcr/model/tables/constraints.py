"""The limits that bind, or stay overloaded, after the repair."""

from tcr.model.declaration import TIME, Column, Contract, id_names_a

LIMIT_KINDS = (
    "flow",
    "voltage",
    "ramp",
    "ramp_ahead",
    "balance",
    "unit_p",
    "unit_q",
    "shifter",
    "link",
    "ac_flow",
    "energy",
    "interface",
)
# Those that belong to the grid, and that a meter can check.
GRID_KINDS = ("flow", "voltage", "interface")
CONTINGENCY = Column("contingency", "text", "The outage, by its name or its line's id; else empty.", nullable=True)
TOPOLOGY = Column("topology", "count", "0, or where lines switch within the interval, 1 and up for its later states.")
AFTER_MOVES = Column("after_moves", "flag", "Whether it holds after the outage's curative moves, not at once.")
LIMIT = (
    TIME,
    Column(
        "kind",
        "text",
        "`ramp_ahead` is the ramp into the next hour; `energy` is in MWh; `ac_flow` marks a diverged AC flow.",
        choices=LIMIT_KINDS,
    ),
    Column("id", "text", "Its line, interface, bus, unit or link; for a balance, the island's reference bus."),
    CONTINGENCY,
    Column("side", "count", "+1 for an upper limit or a flow from the from end, -1 for the other.", low=-1, high=1),
)
LIMIT_KEY = (*(column.name for column in LIMIT), TOPOLOGY.name, AFTER_MOVES.name)
LIMIT_RULES = (
    id_names_a("line", "flow", "shifter"),
    id_names_a("bus", "voltage", "balance"),
    id_names_a("unit", "ramp", "ramp_ahead", "unit_p", "unit_q", "energy"),
)

CONTRACT = Contract(
    name="constraints",
    row="an hour and binding or overloaded limit",
    key=LIMIT_KEY,
    computed=True,
    columns=(
        *LIMIT,
        Column("nominal_limit", "number", "The limit in the nominal model.", unlimited=True),
        Column("limit", "number", "The limit in the calibrated model."),
        Column("margin", "number", "Held back from `limit` for what is still uncertain."),
        Column("value_before", "number", "The flow, current or voltage of the candidate, signed."),
        Column("value", "number", "The flow, current or voltage of the setpoints, signed."),
        Column("violation_before", "number", "By how much the candidate broke the limit with its margin."),
        Column("overload", "number", "By how much the setpoints still break it.", low=0),
        Column("shadow_price", "number", "Cost saved by one more unit of the limit.", low=0),
        Column("conflict_weight", "number", "Above 0 for the limits in conflict in an infeasible hour.", low=0),
        Column("allocated_cost", "number", "The limit's share of the hour's `cost`, before `crossing_gain`."),
        Column("model_error_cost", "number", "The limit's share of the hour's `model_error_cost`."),
        Column(
            "evidence",
            "text",
            "Whether readings corrected the limit, agree with it, or do not cover it.",
            choices=("calibrated", "confirmed", "unverified"),
        ),
        TOPOLOGY,
        AFTER_MOVES,
        Column("forecast_error_cost", "number", "The limit's share of the hour's `forecast_error_cost`."),
    ),
    rules=LIMIT_RULES,
)
