"""Weather by station, in pvlib's names and units."""

from tcr.model.declaration import TIME, Column, Contract, later_than

AIR = (
    TIME,
    Column("end", "time", "End of the interval.", optional=True),
    Column("station", "text", "The station's name; empty text if it has none.", optional=True),
    Column("temp_air", "number", "Air temperature in °C.", low=-90, high=60),
    Column("wind_speed", "number", "Wind speed in m/s.", low=0, high=75),
    Column("wind_direction", "number", "Degrees from north.", optional=True, low=0, high=360),
    Column("lead_h", "number", "Hours from a forecast's issue to the row; empty if observed.", optional=True),
    Column("filled", "flag", "Whether the row fills a gap.", optional=True),
)
ENDS_LATER = later_than("end", "time")

CONTRACT = Contract(
    name="weather",
    row="an interval and station",
    key=("station", "time"),
    columns=(
        *AIR,
        Column("ghi", "number", "Global horizontal irradiance in W/m².", optional=True, low=0, high=2000),
        Column("dni", "number", "Direct normal irradiance in W/m².", optional=True, low=0, high=2000),
        Column("dhi", "number", "Diffuse horizontal irradiance in W/m².", optional=True, low=0, high=2000),
    ),
    rules=(ENDS_LATER,),
)
