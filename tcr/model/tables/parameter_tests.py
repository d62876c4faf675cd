"""The test of each parameter, before any shrinkage."""

from tcr.model.declaration import Column, Contract
from tcr.model.tables.findings import ID_RULES, SPAN, TESTED

CONTRACT = Contract(
    name="parameter_tests",
    row="a tested parameter",
    key=("kind", "id", "start"),
    computed=True,
    columns=(
        *TESTED,
        Column("error", "number", "Standard error of the estimate.", nullable=True, low=0, unlimited=True),
        *SPAN,
    ),
    rules=ID_RULES,
)
