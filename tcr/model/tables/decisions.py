"""What was decided for each hour."""

from tcr.model.declaration import TIME, Column, Contract, Coverage

STATUSES = ("unchanged", "repaired", "reduced_margin", "infeasible")

CONTRACT = Contract(
    name="decisions",
    row="an hour",
    key=("time",),
    computed=True,
    columns=(
        TIME,
        Column(
            "status",
            "text",
            "`reduced_margin`: the calibrated limits hold, but not their full margins. With a `risk` of 1 the hour is "
            "not certified at all, and a warning says why. "
            "`infeasible`: no dispatch meets them, and the setpoints only lessen the overload.",
            choices=STATUSES,
        ),
        Column("cost", "number", "Cost of all moves and operations in the interval."),
        Column("congestion_cost", "number", "Cost of the repair on the calibrated model with no margins."),
        Column("model_error_cost", "number", "What the margins for errors of the model add to that."),
        Column("nominal_cost", "number", "What trusting the nominal model would have reported.", nullable=True),
        Column(
            "risk",
            "number",
            "Chance that the setpoints break any true limit. Empty where none can be stated.",
            nullable=True,
            low=0,
            high=1,
        ),
        Column("moves", "count", "Number of units moved.", low=0),
        Column(
            "ac_check",
            "text",
            "Outcome of the AC power flow on the setpoints.",
            choices=("not_run", "passed", "failed", "diverged"),
        ),
        Column("step_h", "number", "Length of the interval in hours.", above=0, high=1),
        Column(
            "forecast_error_cost",
            "number",
            "What forecast errors add. The three parts, less `crossing_gain`, add up to `cost`.",
        ),
        Column("tap_gap", "number", "`cost` less that of a repair whose shifters may lie between their taps."),
        Column("samples", "count", "Number of error samples behind `risk`.", low=0),
        Column("failed_samples", "count", "Those in which the setpoints break a limit.", low=0),
        Column("planned_failures", "count", "Those expected to fail among as many fresh ones.", low=0),
        Column("crossing_gain", "number", "What the steps taken earn where bids cross. No limit is credited.", low=0),
        Column(
            "switching_cost",
            "number",
            "Cost of opening and closing switches as it begins. It is part of `cost` and of `congestion_cost`.",
            low=0,
        ),
        Column(
            "switching_saving",
            "number",
            "The cost of a repair with no switching, less `cost`. Empty where that repair is infeasible.",
            nullable=True,
        ),
        Column(
            "switching_gap",
            "number",
            "An equal share of the most that any allowed switching could save on its day's. Empty if not known.",
            nullable=True,
            low=0,
        ),
        Column("run_id", "text", "The run that published the hour.", optional=True),
    ),
    coverage=Coverage(),
)
