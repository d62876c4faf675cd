"""Ids that were renamed."""

from tcr.model.declaration import Column, Contract

KINDS = ("line", "bus", "unit", "link", "load")

CONTRACT = Contract(
    name="aliases",
    row="an id that was renamed",
    key=("old", "kind"),
    columns=(
        Column("old", "text", "The former id."),
        Column("new", "text", "The id that it is read as."),
        Column("kind", "text", "What was renamed; by default whatever has the id.", optional=True, choices=KINDS),
    ),
    log=True,
)
