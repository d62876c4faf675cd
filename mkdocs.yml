site_name: tcr
site_description: Find where a grid model is wrong, repair a dispatch, and certify the cost.
site_dir: build/site
use_directory_urls: false

theme:
  name: material
  font: false  # The default font would be fetched from the network.
  features: [navigation.sections, content.code.copy, search.highlight]

nav:
  - Start:
      - Tutorial: tutorial.md
      - Your own data: own-data.md
  - How to:
      - Run it every day: operations.md
      - Use it as a library: library.md
      - Upgrade: upgrading.md
  - Reference:
      - Commands, settings and results: reference.md
      - Input formats: formats.md
      - Network files: networks.md
      - The store: store.md
      - Speed and memory: figures.md
      - Glossary: glossary.md
  - Explanation:
      - The method: method.md
      - What verifying proves: verifying.md
      - Calibration: calibration.md
      - Ratings: ratings.md
      - Ampacity: ampacity.md
      - Forecasts: forecasts.md
      - Evaluation: evaluation.md
      - Architecture: architecture.md
