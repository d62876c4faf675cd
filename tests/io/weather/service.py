"""A stand-in for Open-Meteo on the loopback interface, with simulated weather."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd


def reply_for(start_date, end_date, temp_c=20.0, wind_unit="ms"):
    """At hour `h` of a day the air is at `temp_c + h / 10`, the wind 5 m/s, and the hour before had `h / 2` W/m²."""
    times = pd.date_range(start_date, f"{end_date} 23:00", freq="h", tz="UTC")
    hours = times.hour.tolist()
    sun = [hour / 2 for hour in hours]
    wind, unit = (5.0, "m/s") if wind_unit == "ms" else (18.0, "km/h")
    series = {
        "time": ("unixtime", [int(time.timestamp()) for time in times]),
        "temperature_2m": ("°C", [temp_c + hour / 10 for hour in hours]),
        "wind_speed_10m": (unit, [wind] * len(hours)),
        "wind_direction_10m": ("°", [90] * len(hours)),
        "shortwave_radiation": ("W/m²", sun),
        "direct_normal_irradiance": ("W/m²", [0] * len(hours)),
        "diffuse_radiation": ("W/m²", sun),
    }
    return {
        "utc_offset_seconds": 0,
        "hourly_units": {name: unit for name, (unit, _) in series.items()},
        "hourly": {name: values for name, (_, values) in series.items()},
    }


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        server.queries.append(query)
        usual = reply_for(query["start_date"], query["end_date"], server.temp_c, query.get("wind_speed_unit"))
        status, body, *headers = server.script.pop(0) if server.script else (200, usual)
        if status == "stall":
            server.closing.wait(10)
        if not isinstance(status, int):
            return
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def forecast_service():
    """A server with `url`, the `queries` it got, and a `script` of (status, body, *headers) to answer with first.

    The status "stall" never answers, and "drop" closes the connection.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/v1/forecast"
        server.queries, server.script, server.temp_c, server.closing = [], [], 20.0, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
