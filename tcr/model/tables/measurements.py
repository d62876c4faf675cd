"""Meter readings. Gaps, dropouts, outliers and reversed signs are data: the calibration judges those."""

from dataclasses import replace

from tcr.model.declaration import TIME, Column, Contract, id_names_a

FLOW_KINDS = ("flow_mw", "flow_mvar", "current_a")
LINE_KINDS = ("rating_mw", "rating_a", *FLOW_KINDS)
BUS_KINDS = ("injection_mw", "injection_mvar", "voltage_pu", "load_mw")
UNIT_KINDS = ("available_mw",)
ENDS = ("from", "to")
METER = (
    Column("kind", "text", "What was measured.", choices=LINE_KINDS + BUS_KINDS + UNIT_KINDS),
    Column("id", "text", "The line, bus or unit."),
)
METER_RULES = (id_names_a("line", *LINE_KINDS), id_names_a("bus", *BUS_KINDS), id_names_a("unit", *UNIT_KINDS))
END = Column(
    "end", "text", "The line's end at which a flow into it is read.", optional=True, choices=ENDS, aliases=("side",)
)

# A study's table may have these too. Its reader adds them up to injections, and turns kV into per unit.
LOAD_KINDS = ("load_mw", "load_mvar")
OUTPUT_KINDS = ("output_mw", "output_mvar")
KINDS_BY_ELEMENT = {
    "line": LINE_KINDS,
    "bus": (*BUS_KINDS, "load_mvar", "voltage_kv"),
    "unit": (*UNIT_KINDS, *OUTPUT_KINDS),
}
KIND = replace(METER[0], choices=tuple(kind for kinds in KINDS_BY_ELEMENT.values() for kind in kinds))
VALUE = Column("value", "number", "The reading.")
SIGMA = Column("sigma", "number", "Standard deviation of the meter's noise.", optional=True, low=0)
ACCURACY = Column(
    "accuracy_pct",
    "number",
    "The most that the meter's gain is off, in percent.",
    optional=True,
    low=0,
    high=100,
    aliases=("accuracy", "accuracy_class"),
)
TAG = Column("tag", "text", "The historian's name for a series.", aliases=("tag_name", "point", "point_name"))

CONTRACT = Contract(
    name="measurements",
    row="a reading",
    key=("time", "kind", "id", "end"),
    columns=(TIME, KIND, METER[1], END, VALUE, SIGMA, ACCURACY),
    rules=tuple(id_names_a(element, *kinds) for element, kinds in KINDS_BY_ELEMENT.items()),
    readings=True,
)

# A historian's export, which the tags table turns into the table above.
BY_TAG = Contract(
    name="measurements",
    row="a reading",
    key=("time", "tag"),
    columns=(
        TIME,
        TAG,
        VALUE,
        Column("unit", "text", "The unit of the value.", optional=True, aliases=("units", "uom", "eng_units")),
    ),
    readings=True,
)
