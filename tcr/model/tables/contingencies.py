"""The outages that a dispatch must survive: single lines, or named groups of lines, units, links and busbars."""

from tcr.model.declaration import Column, Contract, id_names_a

KINDS = ("line", "unit", "link", "bus")

CONTRACT = Contract(
    name="contingencies",
    row="an element that is lost",
    key=("contingency", "kind", "id", "line"),
    columns=(
        Column("line", "text", "A line that trips; in place of kind and id.", optional=True, refers_to="line"),
        Column("contingency", "text", "A name. Rows of one name are lost together.", optional=True),
        Column("kind", "text", "What is lost.", optional=True, choices=KINDS),
        Column("id", "text", "The line, switch, unit, link or busbar.", optional=True),
    ),
    rules=tuple(id_names_a(kind, kind) for kind in KINDS),
)
