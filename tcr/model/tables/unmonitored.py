"""The limits that are reported but not enforced."""

from tcr.model.declaration import Column, Contract

CONTRACT = Contract(
    name="unmonitored",
    row="a line whose limit is not enforced",
    key=("line", "contingency"),
    columns=(
        Column("line", "text", "The line's id.", refers_to="line"),
        Column("contingency", "text", "The outage after which that is so; empty for always.", optional=True),
    ),
    log=True,
)
