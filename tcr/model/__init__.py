"""Plain typed data: the network, its timeline, the study, and the one declaration of each table."""

STORED = {
    "Contingency": "contingency",
    "ErrorSamples": "belief",
    "Network": "network",
    "Droop": "regulators",
    "Regulators": "regulators",
    "Site": "settings",
    "Weather": "weather",
}
