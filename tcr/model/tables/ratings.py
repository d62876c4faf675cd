"""The ratings that the repair worked with."""

from tcr.model.declaration import TIME, Column, Contract

CONTRACT = Contract(
    name="ratings",
    row="an hour and a line that the weather rates or that has equipment",
    key=("time", "line"),
    computed=True,
    columns=(
        TIME,
        Column("line", "text", "The line's id.", refers_to="line"),
        Column("ampacity_a", "number", "IEEE 738 ampacity in the station's weather.", nullable=True, low=0),
        Column("weather_rating_mw", "number", "The rating that this ampacity gives.", nullable=True, low=0),
        Column("calibrated_mw", "number", "The rating after calibration, before margins.", low=0, unlimited=True),
        Column("static_mw", "number", "The network's own rating.", low=0, unlimited=True),
        Column(
            "before_mw", "number", "The loading that its emergency rating starts from, if it has one.", nullable=True
        ),
        Column("emergency_mw", "number", "What it may carry after an outage, before margins.", low=0, unlimited=True),
        Column("limited_by", "text", "The element in series that sets `calibrated_mw`, if any.", nullable=True),
    ),
)
