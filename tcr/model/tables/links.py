"""The HVDC links that a repair may set."""

from tcr.model.declaration import Column, Contract, not_above

CONTRACT = Contract(
    name="links",
    row="an HVDC link",
    key=("link",),
    columns=(
        Column("link", "text", "The link's id."),
        Column("min_mw", "number", "Lowest flow, drawn at the from bus.", defaulted=True),
        Column("max_mw", "number", "Highest flow.", defaulted=True),
        Column("cost", "number", "Cost of each MWh moved from the scheduled flow.", low=0),
        Column("from_bus", "text", "Where a positive flow is drawn.", refers_to="bus", optional=True),
        Column("to_bus", "text", "Where it is delivered.", refers_to="bus", optional=True),
        Column("p_mw", "number", "The scheduled flow: the network's, or 0 for a new link.", optional=True),
    ),
    rules=(not_above("min_mw", "max_mw"),),
    log=True,
)
