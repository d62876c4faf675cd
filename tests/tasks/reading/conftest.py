from tests.tasks.reading.archive import archive  # noqa: F401
