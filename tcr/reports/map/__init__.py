"""The map of the grid, interval by interval."""
