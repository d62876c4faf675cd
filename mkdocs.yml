site_name: tcr
site_description: Find where a grid model is wrong, repair a dispatch, and certify the cost.
site_dir: build/site
use_directory_urls: false

theme:
  name: mkdocs
  highlightjs: false  # It would be fetched from the network.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            separate_signature: true
            show_signature_annotations: true

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - What tcr does: index.md
      - Tutorial: tutorial.md
      - Your own data: own-data.md
      - The day-ahead process: day-ahead.md
  - How to:
      - Run it every day: operations.md
      - Read the results: results.md
      - Check your data: contracts.md
      - Deploy it on a server: deployments.md
      - Limit interfaces, and exempt lines: interfaces.md
      - Open and close lines and couplers: switching.md
      - Rate facilities and send TROLIE: facility-ratings.md
      - Use bids and storage: bids-and-storage.md
      - Use it as a library: library.md
      - Upgrade: upgrading.md
  - Reference:
      - Commands, settings and results: reference.md
      - Python API: api.md
      - Input formats: formats.md
      - Network files: networks.md
      - PSS/E cases: psse.md
      - Contingency lists: contingency-lists.md
      - The store: store.md
      - Speed and memory: figures.md
      - Glossary: glossary.md
  - Explanation:
      - The method: method.md
      - AC physics: ac.md
      - What verifying proves: verifying.md
      - Calibration: calibration.md
      - Ratings: ratings.md
      - Ampacity: ampacity.md
      - Forecasts: forecasts.md
      - Evaluation: evaluation.md
      - Architecture: architecture.md
