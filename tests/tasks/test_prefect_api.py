import asyncio
from types import SimpleNamespace

import pytest

from tcr_tasks import prefect_api


@pytest.mark.parametrize("count", [0, 199, 200, 450])
def test_a_list_longer_than_a_page_is_read_whole(count):
    async def read(*, limit, offset):
        return list(range(count))[offset : offset + min(limit, 200)]

    assert asyncio.run(prefect_api.every(read)) == list(range(count))


def test_a_server_that_records_nothing_is_asked_at_most_twice_a_second_and_then_left(monkeypatch):
    waits = []
    client = SimpleNamespace(read_task_runs=lambda **query: [])
    monkeypatch.setattr(prefect_api, "flow_context", lambda: SimpleNamespace(client=client))
    monkeypatch.setattr(prefect_api, "time", SimpleNamespace(monotonic=lambda: sum(waits), sleep=waits.append))
    assert not prefect_api.await_recording(["0" * 32])
    assert min(waits) >= 0.5
