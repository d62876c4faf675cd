"""Where each unit is to run."""

from tcr.model.declaration import TIME, Column, Contract, Coverage

CONTRACT = Contract(
    name="setpoints",
    row="an hour and unit, moved or not",
    key=("time", "unit"),
    computed=True,
    columns=(
        TIME,
        Column("unit", "text", "The unit's id.", refers_to="unit"),
        Column("p_mw", "number", "Repaired output."),
        Column("q_mvar", "number", "Repaired reactive output.", nullable=True),
        Column("delta_p_mw", "number", "Repaired less candidate output."),
        Column("delta_q_mvar", "number", "Repaired less candidate reactive output.", nullable=True),
        Column("cost", "number", "Cost of this unit's move."),
        Column("p_min_mw", "number", "Lowest output allowed in the hour.", unlimited=True),
        Column("p_max_mw", "number", "Highest output allowed in the hour.", unlimited=True),
        Column("at_bound", "text", "The bound it sits on, if any.", choices=("min", "max", "fixed", "")),
        Column("relief", "number", "If infeasible: weighted overload that one more MW of its range would remove."),
        Column("energy_mwh", "number", "What a store holds when the interval ends; else empty.", nullable=True),
    ),
    coverage=Coverage(each="unit", all_known=True),
)
