"""The phase shifters that a repair may turn."""

from tcr.model.declaration import Column, Contract, not_above

CONTRACT = Contract(
    name="shifters",
    row="a phase shifter",
    key=("line",),
    columns=(
        Column("line", "text", "The transformer's id.", refers_to="line"),
        Column("min_deg", "number", "Lowest angle, as MATPOWER's SHIFT.", low=-180, high=180, defaulted=True),
        Column("max_deg", "number", "Highest angle.", low=-180, high=180, defaulted=True),
        Column("cost", "number", "Cost of each degree and hour away from the network's angle.", low=0),
        Column("step_deg", "number", "Angle between two taps; empty for a smooth range.", nullable=True, low=0),
    ),
    rules=(not_above("min_deg", "max_deg"),),
    log=True,
)
