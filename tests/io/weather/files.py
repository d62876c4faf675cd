"""Small weather files in every format, written from one table of simulated weather in local standard time."""

import json

import numpy as np
import pandas as pd

from tcr.io.weather.read import read_weather

OFFSET_H, LATITUDE, LONGITUDE, ALTITUDE_M = -7, 33.45, -112.0, 337
VALUES = ["temp_air", "wind_speed", "wind_direction", "ghi", "dni", "dhi"]


def simulated(first="2003-06-20", hours=48, step="h"):
    """Weather by the local start of its interval, with sun from 6:00 to 18:00 and no two rows alike."""
    local = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta(hours=hours), freq=step, inclusive="left")
    rng = np.random.default_rng(1)
    sun = np.maximum(np.sin(np.pi * (local.hour + 0.5 - 6) / 12), 0)
    columns = {
        "temp_air": rng.uniform(15, 40, len(local)).round(1),
        "wind_speed": rng.uniform(0.5, 7, len(local)).round(1),
        "wind_direction": rng.integers(1, 37, len(local)) * 10.0,
        **{name: np.round(peak * sun) for name, peak in (("ghi", 950), ("dni", 850), ("dhi", 110))},
    }
    return pd.DataFrame(columns, index=local)


def in_utc(rows):
    return (rows.index - pd.Timedelta(hours=OFFSET_H)).tz_localize("UTC")


def plain(rows):
    return rows.set_axis(in_utc(rows).rename("time")).to_csv(lineterminator="\n")


def tmy3(rows, name="SKY HARBOR"):
    lines = [
        f'722780,"{name}",AZ,{OFFSET_H:.1f},{LATITUDE},{LONGITUDE},{ALTITUDE_M}',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source,DNI (W/m^2),DHI (W/m^2),Dry-bulb (C),Dry-bulb source,"
        "Dew-point (C),Wdir (degrees),Wspd (m/s)",
    ]
    for time, r in rows.iterrows():
        sun = f"{r.ghi:g},2,{r.dni:g},{r.dhi:g}"
        lines.append(
            f"{time:%m/%d/%Y},{time.hour + 1:02}:00,{sun},{r.temp_air},A,5.6,{r.wind_direction:g},{r.wind_speed}"
        )
    return "\n".join(lines) + "\n"


def tmy2(rows):
    lines = [f" 23183 {'SKY HARBOR':22} AZ {OFFSET_H:3} N 33 27 W 112  0  {ALTITUDE_M:4}"]
    for time, r in rows.iterrows():
        line = f" {time:%y%m%d}{time.hour + 1:02}{0:08}{r.ghi:04.0f}A7{r.dni:04.0f}A7{r.dhi:04.0f}A7".ljust(67, "0")
        line = f"{line}{r.temp_air * 10:04.0f}A7".ljust(90, "0")
        lines.append(f"{line}{r.wind_direction:03.0f}A7{r.wind_speed * 10:03.0f}A7".ljust(142, "0"))
    return "\n".join(lines) + "\n"


def epw(rows, step_min=60, comment=""):
    lines = [
        f"LOCATION,Sky Harbor,AZ,USA,TMYx,722780,{LATITUDE},{LONGITUDE},{OFFSET_H:.1f},{ALTITUDE_M}",
        *("DESIGN CONDITIONS,0", "TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0"),
        *("HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0", "COMMENTS 1,simulated", f"COMMENTS 2,{comment}"),
        f"DATA PERIODS,1,{60 // step_min},Data,Sunday,1/ 1,12/31",
    ]
    for t, r in rows.iterrows():
        stamp = f"{t.year},{t.month},{t.day},{t.hour + 1},{t.minute + step_min}"
        sun, wind = f"{r.ghi:g},{r.dni:g},{r.dhi:g}", f"{r.wind_direction:g},{r.wind_speed}"
        lines.append(f"{stamp},?9?9,{r.temp_air},5.0,30,97000,0,0,300,{sun},0,0,0,0,{wind}" + ",9" * 13)
    return "\n".join(lines) + "\n"


def pvgis_epw(rows):
    return epw(rows.set_axis(in_utc(rows)), comment="Irradiance Time Offset (h):-0.8239")


def nsrdb(rows, minute=30, zone=OFFSET_H):
    lines = [
        "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Temperature Units,Wind Speed",
        f"NSRDB,78208,-,{LATITUDE},{LONGITUDE},{zone},{ALTITUDE_M},{OFFSET_H},c,m/s",
        "Year,Month,Day,Hour,Minute,DNI,DHI,GHI,Clearsky GHI,Temperature,Wind Direction,Wind Speed",
    ]
    for t, r in rows.set_axis(rows.index + pd.Timedelta(hours=zone - OFFSET_H, minutes=minute)).iterrows():
        sun = f"{r.dni:g},{r.dhi:g},{r.ghi:g},1000"
        lines.append(
            f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{sun},{r.temp_air},{r.wind_direction},{r.wind_speed}"
        )
    return "\n".join(lines) + "\n"


def nsrdb_utc(rows):
    return nsrdb(rows, zone=0)


def sam(rows):
    lines = [
        "Source,City,Latitude,Longitude,Time Zone,Elevation",
        f"own,Tempe,{LATITUDE},{LONGITUDE},{OFFSET_H},{ALTITUDE_M}",
    ]
    lines.append("Year,Month,Day,Hour,GHI,DNI,DHI,Tdry,Tdew,Wspd,Wdir")
    for t, r in rows.iterrows():
        sun = f"{r.ghi:g},{r.dni:g},{r.dhi:g}"
        lines.append(f"{t.year},{t.month},{t.day},{t.hour},{sun},{r.temp_air},5,{r.wind_speed},{r.wind_direction:g}")
    return "\n".join(lines) + "\n"


def _pvgis_rows(rows):
    names = dict(zip(VALUES, ["T2m", "WS10m", "WD10m", "G(h)", "Gb(n)", "Gd(h)"], strict=True))
    return rows.rename(columns=names).set_axis(in_utc(rows).strftime("%Y%m%d:%H%M").rename("time(UTC)"))


def pvgis(rows):
    head = (
        f"Latitude (decimal degrees): {LATITUDE}\nLongitude (decimal degrees): {LONGITUDE}\n"
        f"Elevation (m): {ALTITUDE_M}\nIrradiance Time Offset (h): 0.1761\nmonth,year\n6,2003\n"
    )
    legend = "\nT2m: air temperature, at 2 m\nG(h): global irradiance\n\nPVGIS (c) European Union, 2001-2025\n"
    return head + _pvgis_rows(rows).to_csv(lineterminator="\n") + legend


def pvgis_json(rows):
    location = {"latitude": LATITUDE, "longitude": LONGITUDE, "elevation": ALTITUDE_M}
    hourly = _pvgis_rows(rows).reset_index().to_dict("records")
    return json.dumps({"inputs": {"location": location}, "outputs": {"tmy_hourly": hourly}})


STANDARD = [tmy3, tmy2, epw, pvgis_epw, nsrdb, nsrdb_utc, sam, pvgis, pvgis_json]


def read(folder, text, times, **options):
    """Read `text` from a file whose name says nothing, for the hours that begin at `times`."""
    path = folder / "weather.dat"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    window = {"start": times[0], "end": times[-1] + pd.Timedelta(hours=1), "needed": times}
    return read_weather([path], **window | options)


def assert_holds(weather, rows, times=None):
    assert weather.table["time"].tolist() == list(in_utc(rows) if times is None else times)
    np.testing.assert_allclose(weather.table[VALUES], rows[VALUES], atol=1e-9)
