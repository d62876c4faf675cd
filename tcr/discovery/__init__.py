"""Where the model disagrees with the meters."""

STORED = {
    "DeviceHistory": "devices",
    "Discovery": "results",
    "Explanations": "estimator.explanations",
    "GridFit": "results",
    "History": "estimator.scans",
    "Misfit": "misfit",
    "Posterior": "estimator.posterior",
    "Readings": "history",
    "Residuals": "results",
}
