"""Cached pipeline stages, the store and the reports."""
