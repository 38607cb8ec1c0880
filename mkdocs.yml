site_name: stackmort
site_description: Bayesian mortality forecasts, averaged by how well each model forecast years it had not seen
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Using it:
      - Data: data.md
      - Downloading: download.md
      - The default forecast: recommended.md
      - Ensembles and scores: ensembles.md
      - Life tables: life-tables.md
      - Plots and the report: report.md
      - Backtests: backtests.md
      - Command line: command-line.md
      - Pitfalls and limits: pitfalls.md
      - From StanMoMo or StMoMo: from-r.md
  - Models:
      - SmoothAPC: smooth-apc.md
      - Classical: models.md
      - Variational: variational.md
      - Many populations: many-populations.md
      - Baselines: baselines.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The stacking study: stacking-study.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
      - Papers: references.md
