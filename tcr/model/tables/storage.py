"""The units that store energy."""

from tcr.model.declaration import Column, Contract, not_above

CONTRACT = Contract(
    name="storage",
    row="a unit that stores energy",
    key=("unit",),
    columns=(
        Column("unit", "text", "The unit's id. It discharges when its output is positive.", refers_to="unit"),
        Column("max_mwh", "number", "The most that it may hold.", low=0),
        Column("initial_mwh", "number", "What it holds at the start, unless the day before is published.", low=0),
        Column("min_mwh", "number", "The least that it may hold; by default 0.", low=0, defaulted=True),
        Column(
            "efficiency_in", "number", "MWh stored for each MWh drawn; by default 1.", low=0, high=1, defaulted=True
        ),
        Column(
            "efficiency_out",
            "number",
            "MWh delivered for each MWh taken out; by default 1.",
            low=0,
            high=1,
            defaulted=True,
        ),
    ),
    rules=(not_above("min_mwh", "max_mwh"), not_above("initial_mwh", "max_mwh")),
    log=True,
)
