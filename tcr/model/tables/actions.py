"""What is done besides moving units beforehand."""

from tcr.model.declaration import TIME, Column, Contract, id_names_a

CONTRACT = Contract(
    name="actions",
    row="an hour and a shifter, link or switch that is off its schedule, or a unit that moves after an outage",
    key=("time", "contingency", "kind", "id"),
    computed=True,
    columns=(
        TIME,
        Column("contingency", "text", "The outage that it answers; empty for what is done beforehand.", nullable=True),
        Column(
            "kind",
            "text",
            "An angle, a link's flow, a unit's output, or a switch's state: 0 for open and 1 for closed.",
            choices=("shift_deg", "link_mw", "p_mw", "in_service"),
        ),
        Column("id", "text", "Its line, link or unit."),
        Column("value", "number", "The new value."),
        Column("delta", "number", "The change: from the network's value or, after an outage, from the setpoint."),
        Column(
            "cost",
            "number",
            "Cost of this move, or of the operation in a switch's first hour. Moves after an outage are free.",
            low=0,
        ),
    ),
    rules=(id_names_a("line", "shift_deg", "in_service"), id_names_a("unit", "p_mw")),
)
