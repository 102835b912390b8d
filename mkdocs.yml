site_name: torchcc
site_description: Colour constancy for PyTorch
use_directory_urls: false
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: examples/*
validation:
  anchors: warn
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_", "!^(measures?|extra_repr|store.*)$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 88
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - checking.md
  - Methods:
      - training.md
      - white-balance.md
      - estimators.md
      - transfer.md
      - charts.md
      - spectral.md
  - In use:
      - frameworks.md
      - command-line.md
      - files.md
  - Reference:
      - conventions.md
      - api.md
      - results.md
      - benchmarks.md
      - references.md
      - architecture.md
      - changelog.md
