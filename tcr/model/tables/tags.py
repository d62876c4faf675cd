"""What each of a historian's tags measures."""

from dataclasses import replace

from tcr.model.declaration import Column, Contract
from tcr.model.tables.measurements import ACCURACY, END, KIND, SIGMA, TAG

CONTRACT = Contract(
    name="tags",
    row="a tag",
    key=("tag",),
    columns=(
        TAG,
        KIND,
        Column("id", "text", "The line, bus, unit or load."),
        END,
        Column("scale", "number", "The reading is the value times this; by default 1.", defaulted=True),
        replace(SIGMA, meaning="Standard deviation of the meter's noise, in the kind's unit."),
        ACCURACY,
        Column("estimated", "flag", "A state estimator's result, which is not read.", defaulted=True),
    ),
    log=True,
)
