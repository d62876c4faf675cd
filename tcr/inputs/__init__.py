"""The study file and the tables it names."""
