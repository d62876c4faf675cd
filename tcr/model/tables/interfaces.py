"""Limits on the summed MW of several lines. One that holds after an outage is a flowgate."""

from tcr.model.declaration import Column, Contract, not_above

CONTRACT = Contract(
    name="interfaces",
    row="a line of an interface",
    key=("interface", "line"),
    columns=(
        Column("interface", "text", "The interface's name."),
        Column("line", "text", "The line's id.", refers_to="line"),
        Column(
            "max_mw", "number", "The highest sum. One row of the interface is enough.", nullable=True, unlimited=True
        ),
        Column("weight", "number", "The factor on the line's MW at its from end; 1 if empty.", defaulted=True),
        Column("min_mw", "number", "The lowest sum; empty for none.", defaulted=True, unlimited=True),
        Column("contingency", "text", "The one outage after which it holds; empty for the intact grid.", optional=True),
    ),
    rules=(not_above("min_mw", "max_mw"),),
    log=True,
)
