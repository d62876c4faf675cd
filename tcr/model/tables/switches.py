"""The lines and couplers that a repair may open or close."""

from tcr.model.declaration import Column, Contract

CONTRACT = Contract(
    name="switches",
    row="a line or bus coupler that may be opened or closed",
    key=("line",),
    columns=(
        Column("line", "text", "The line's or the switch's id.", refers_to="line"),
        Column("cost", "number", "Cost of each opening or closing.", low=0),
    ),
    log=True,
)
