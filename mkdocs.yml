site_name: filterzoo
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /models/
  /papers/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [admonition, tables, pymdownx.details, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - index.md
  - Learn: [tutorial.md, writing-a-model.md, engines.md]
  - Engines: [kalman.md, grid.md, pde.md, projection.md, particles.md, trades.md]
  - Inference: [inference.md, comparison.md, reports.md]
  - Finance: [hedging.md]
  - Your data: [data.md, command-line.md, streams.md]
  - Reference: [models.md, api.md, limits.md, papers.md, speed.md, validation.md]
  - Development: [architecture.md, contributing.md]
