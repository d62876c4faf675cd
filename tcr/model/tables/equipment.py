"""What lies in series with a line, and may bear less than its conductor."""

from tcr.model.declaration import Column, Contract

CONTRACT = Contract(
    name="equipment",
    row="one rating of an element in series with a line",
    key=("line", "element", "temp_c", "duration_min", "daytime"),
    columns=(
        Column("line", "text", "The line's id.", refers_to="line"),
        Column("element", "text", "The name of the breaker, transformer or other element."),
        Column("rating_mw", "number", "What it bears, in the unit of the line's own rating.", above=0),
        Column(
            "temp_c", "number", "The air temperature that it holds at; empty for any.", optional=True, low=-60, high=60
        ),
        Column("duration_min", "number", "How long it may last; empty for ever.", optional=True, above=0),
        Column("daytime", "flag", "Whether it holds by day or by night; empty for both.", optional=True),
    ),
    log=True,
)
