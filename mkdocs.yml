site_name: gbfilter
site_description: Robust filtering and smoothing for state-space models written in NumPyro
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]

markdown_extensions:
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            extensions: [docs/tools/zoo.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - coming-from.md
  - How to:
      - how-to/gaps.md
      - how-to/outliers-and-shifts.md
      - how-to/counts.md
      - how-to/continuous-time.md
      - how-to/many-series.md
      - how-to/streaming.md
      - how-to/forecasting.md
      - how-to/refused.md
      - extending.md
  - Notebooks:
      - notebooks/1_your_model.md
      - notebooks/2_divergences.md
      - notebooks/3_drifting_sensor.md
      - notebooks/4_chaos.md
      - notebooks/5_parameters.md
      - notebooks/6_outliers_and_shifts.md
      - notebooks/7_volatility.md
      - notebooks/8_co2_forecast.md
  - Explanations:
      - Using the library:
          - models.md
          - choosing.md
          - results.md
          - fitting.md
          - analysis.md
          - diagnostics.md
          - streaming.md
          - labels.md
      - The methods:
          - solvers.md
          - divergences.md
          - anomalies.md
          - noise.md
          - counts.md
      - Evidence:
          - papers.md
          - reproductions.md
          - calibration.md
          - performance.md
      - For contributors:
          - architecture.md
  - Reference:
      - api.md
      - reference/filter.md
      - reference/results.md
      - reference/fitting.md
      - reference/solvers.md
      - reference/robustness.md
      - reference/diagnostics.md
      - reference/models.md
      - reference/extend.md
