"""Ratings for any hour, and samples of how far the true ones fall short. docs/ratings.md has the model.

`calibrate` takes these steps:

1. `records` lays each meter's readings beside the weather.
2. `shapes` chooses how each line departs from its curve, by its `tabulation`.
3. `departures` finds the `distribution` of those departures, and draws joint samples.
4. `roles` says which lines follow the weather, and how high each may be rated.
5. `constants` and `levels` sample the ratings that do not follow it, and `weather_lines` those that do.
6. `bands` repeats steps 2 to 5 on past `forecasts`, for each band of `leads`.
7. `replay` holds the finished limits against the readings, and `findings` tells the user.

The result is `hourly.RatingModel`. `emergency` and `limits` give emergency ratings and each line's own limit from it.
`ambient` rates lines that have no meter from air and sun, and `facility` holds every line to its equipment. Both
take their margins from `air_errors`.
"""

STORED = {"AirErrors": "air_errors", "RatingModel": "hourly", "WeatherLines": "tables"}
