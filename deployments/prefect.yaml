# The flows on a process work pool. docs/deployments.md has the steps.
# `prefect deploy` fills in TCR_STUDY, TCR_STORE and TCR_TIMEZONE from its environment. A worker runs each flow in a
# temporary folder, so the two paths must be absolute.
name: tcr

# The worker has tcr-grid installed, so there is no code to build, push or pull.
build: []
push: []
pull: []

deployments:
  - name: next-day
    description: Repairs and certifies the next day. For another day, start a custom run and set **date**.
    entrypoint: tcr_flows.daily.daily
    parameters:
      study: "{{ $TCR_STUDY }}"
      store: "{{ $TCR_STORE }}"
      next_day: true
    schedules:
      - cron: "0 6 * * *"
        timezone: "{{ $TCR_TIMEZONE }}"
    work_pool:
      name: tcr

  - name: missed-days
    description: One daily run for each day from **first** to **last** that has no certificates.
    entrypoint: tcr_flows.backfill.backfill
    parameters:
      study: "{{ $TCR_STUDY }}"
      store: "{{ $TCR_STORE }}"
      missing_only: true
    work_pool:
      name: tcr
