site_name: kiest
site_description: Who drives whom in binary time series
theme:
  name: material
  font: false  # The pages fetch nothing, so they work offline.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
hooks: [docs/equations.py]
exclude_docs: |
  equations.py
  internal_methods.py
  __pycache__/
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
nav:
  - Start: index.md
  - estimators.md
  - Spike times:
      - Tutorial: tutorial.md
      - The method and its results: synapses.md
  - Binary series:
      - Tutorial: series.md
      - stocks.md
      - model.md
      - edges.md
      - covariates.md
      - judging.md
      - cross-validation.md
      - missing-data.md
      - asynchronous.md
  - In practice:
      - files.md
      - scaling.md
      - limits.md
      - comparison.md
  - Evidence:
      - recordings.md
      - benchmarks.md
      - papers.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/internal_methods.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^written_out$"]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
