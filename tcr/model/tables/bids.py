"""What units ask for being moved, in steps."""

from dataclasses import replace

from tcr.model.declaration import TIME, Column, Contract

CONTRACT = Contract(
    name="bids",
    row="a step up or down from a unit's candidate",
    key=("time", "unit", "direction", "step"),
    columns=(
        replace(TIME, meaning="Start of the interval that it is for; empty for all.", optional=True, refers_to=None),
        Column("unit", "text", "The unit's id.", refers_to="unit"),
        Column("direction", "text", "Which way the unit moves.", choices=("up", "down")),
        Column("quantity_mw", "number", "How far this step goes.", low=0, aliases=("volume_mw",)),
        Column("cost", "number", "What the operator pays for each MWh; negative where it is paid back."),
        Column("step", "number", "Its number. Steps are taken cheapest first, and numbered so.", optional=True),
    ),
    log=True,
)
