site_name: kiest
site_description: Who drives whom in binary time series
theme:
  name: material
  font: false  # The pages fetch nothing, so they work offline.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
hooks: [docs/equations.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
nav:
  - Start: index.md
  - Routes:
      - Spike times: tutorial.md
      - A binary series: series.md
      - Many subjects: subjects.md
      - Calcium imaging: calcium.md
      - Edges that change: modulation.md
  - Guides:
      - estimators.md
      - model.md
      - edges.md
      - synapses.md
      - review.md
      - comparing.md
      - covariates.md
      - cross-validation.md
      - judging.md
      - missing-data.md
      - asynchronous.md
      - stocks.md
      - files.md
      - scaling.md
  - Evidence:
      - limits.md
      - accuracy.md
      - recordings.md
      - benchmarks.md
      - papers.md
      - comparison.md
  - Reference:
      - glossary.md
      - api.md
      - inputs.md
      - formats.md
      - methods.md
      - architecture.md
      - contributing.md
      - changelog.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^written_out$"]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
