site_name: epifit
strict: true
# The built manual can then be opened from a folder, without a server.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  collapse_navigation: true
extra_css: [style.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.arithmatex: { generic: true }
  - toc: { toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false }
            show_source: false
            show_bases: false
            filters: ["!^_"]

nav:
  - Start:
      - Installing, and what to read: index.md
      - Tutorial: start/tutorial.md
      - start/glossary.md
      - start/workflows.md
  - Guides:
      - guides/reading-data.md
      - guides/choosing.md
      - guides/own-model.md
      - guides/outbreak-over.md
      - guides/scenarios.md
      - guides/allocation.md
      - guides/forecast-hub.md
      - guides/strata.md
      - guides/many-fits.md
      - guides/notebook.md
      - guides/coming-from.md
      - guides/troubleshooting.md
  - Methods:
      - methods/statistical-model.md
      - methods/noise.md
      - methods/thresholds.md
      - methods/diagnostics.md
      - methods/sampler.md
      - methods/allocation-method.md
      - methods/cholera-priors.md
      - methods/validation.md
      - methods/calibration.md
      - methods/performance.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/python.md
      - reference/solver.md
      - reference/studies.md
      - reference/diseases.md
      - reference/model-files.md
      - Models:
          - reference/models/baselines.md
          - reference/models/carrier_vaccination.md
          - reference/models/carrier_discharge.md
          - reference/models/carrier_ecology.md
          - reference/models/saturated_sirv.md
          - reference/models/density_sir.md
      - reference/doses.md
      - reference/analysis.md
      - reference/forecasts.md
      - reference/checks.md
      - reference/report.md
      - reference/results.md
      - Bundled data:
          - data/README.md
          - data/LICENSES.md
      - reference/architecture.md
      - reference/changelog.md
