import datetime as dt
import os
import subprocess
import sys
from pathlib import Path

from tests.flows.serving import PATIENCE_S, client, flow_runs, task_states
from tests.tasks.triangle import DAYS, store_of

PREFECT_YAML = Path(__file__).parents[2] / "deployments" / "prefect.yaml"


def test_a_process_worker_runs_the_scheduled_day(triangle, prefect_configured):
    def prefect(*arguments):
        paths = {"TCR_STUDY": str(triangle / "study.toml"), "TCR_STORE": str(triangle / "store")}
        done = subprocess.run(
            [sys.executable, "-m", "prefect", "--no-prompt", *arguments],
            cwd=triangle,
            env=os.environ | paths | {"TCR_TIMEZONE": "UTC"},
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    prefect("work-pool", "create", "tcr", "--type", "process")
    prefect("deploy", "--all", "--prefect-file", PREFECT_YAML)
    with client(prefect_configured) as api:
        backfill = api.get("/deployments/name/tcr-backfill/missed-days").json()
        assert backfill["parameters"].keys() <= backfill["parameter_openapi_schema"]["properties"].keys()
        daily = api.get("/deployments/name/tcr-daily/next-day").json()["id"]
        overdue = {"start_time": dt.datetime.combine(DAYS[0], dt.time(), dt.UTC).isoformat(), "max_runs": 1}
        api.post(f"/deployments/{daily}/schedule", json=overdue)
        prefect("worker", "start", "--pool", "tcr", "--limit", "1", "--run-once")
        (run,) = flow_runs(api, daily, "COMPLETED")
        assert set(task_states(api, run).values()) <= {"Completed", "Cached"}
    published = store_of(triangle).runs()[-1]
    assert published.dates == [DAYS[1]]
    assert store_of(triangle).report_path(published.run_id).exists()
