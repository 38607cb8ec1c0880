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
  - Tutorial: tutorial.md
  - Models:
      - Add your own: extending.md
      - Combine them: ensembles.md
      - Compare them: compare.md
      - Come from R: from-r.md
  - Forecasts:
      - Forecast a nation: nation.md
      - Forecast a scheme: scheme.md
      - Value a book: value.md
  - Evidence: evidence.md
  - Reference:
      - Pitfalls and limits: pitfalls.md
      - Data: data.md
      - Base tables, scales and curves: tables.md
      - Command line: command-line.md
      - The default forecast: recommended.md
      - Classical models: models.md
      - The papers' models: papers.md
      - Life tables: life-tables.md
      - Plots and reports: report.md
      - API: api.md
      - Architecture: architecture.md
