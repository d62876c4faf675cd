"""Outages and closings of lines, switches, units and links, past and planned."""

from tcr.model.declaration import Column, Contract, later_than

KINDS = ("line", "switch", "unit", "link")

CONTRACT = Contract(
    name="switching",
    row="a span in which an element has one state",
    key=("line", "start"),
    columns=(
        Column("line", "text", "The line's id; in place of kind and id.", refers_to="line", defaulted=True),
        Column("kind", "text", "What is switched.", optional=True, choices=KINDS),
        Column("id", "text", "The line, switch, unit or link.", optional=True),
        Column("start", "time", "When the state begins, in UTC.", aliases=("begin",)),
        Column("end", "time", "When it ends; empty for until further notice.", nullable=True, aliases=("until",)),
        Column("in_service", "flag", "The state; by default it is out of service.", defaulted=True),
    ),
    rules=(later_than("end", "start"),),
    log=True,
)
