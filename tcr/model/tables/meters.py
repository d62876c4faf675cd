"""The verdict on each meter."""

from tcr.model.declaration import Column, Contract, not_above
from tcr.model.tables.measurements import END, METER, METER_RULES

CONTRACT = Contract(
    name="meters",
    row="a meter",
    key=("kind", "id", "end"),
    computed=True,
    columns=(
        *METER,
        END,
        Column("verdict", "text", "`ok`, or what is wrong with it."),
        Column("sigma", "number", "Standard deviation of its noise.", nullable=True, low=0),
        Column("readings", "count", "Readings it sent.", low=0),
        Column("dropped", "count", "Readings left out.", low=0),
        Column("gain", "number", "What it reads for each unit of the true value, as estimated.", optional=True),
    ),
    rules=(*METER_RULES, not_above("dropped", "readings")),
)
