site_name: fixloop
site_description: From a plant and its requirements to certified fixed-point C for Cortex-M
site_dir: build/manual
use_directory_urls: false  # so that the site can be read straight from the disk
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false  # it is fetched from the network

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/first-loop.md
  - How-to:
      - how-to/current-loop.md
      - how-to/heater.md
      - how-to/converter.md
      - how-to/servo.md
      - how-to/drive.md
      - how-to/plant.md
      - how-to/own-controller.md
      - how-to/uncertainty.md
      - how-to/sweep.md
      - how-to/scenarios.md
      - how-to/firmware.md
      - how-to/board.md
      - how-to/python.md
  - Reference:
      - reference/commands.md
      - reference/spec.md
      - reference/keys.md
      - reference/requirements.md
      - reference/methods.md
      - reference/tuning.md
      - reference/state-feedback.md
      - reference/output-feedback.md
      - reference/transfer-function.md
      - reference/drive.md
      - reference/output.md
      - reference/certificate.md
      - reference/report.md
      - reference/warnings.md
      - reference/generated-c.md
      - reference/fixed-point.md
      - reference/firmware.md
      - reference/scenarios.md
      - reference/python.md
      - reference/limits.md
      - reference/speed.md
      - reference/tool-speed.md
      - reference/glossary.md
  - Theory:
      - theory/notation.md
      - theory/tuning.md
      - theory/state-feedback.md
      - theory/output-feedback.md
      - theory/polynomial.md
      - theory/fixed-point.md
      - theory/proof.md
      - theory/bibliography.md
  - Contributing:
      - architecture.md
