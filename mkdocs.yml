site_name: B-GRASP for PyTorch Geometric
use_directory_urls: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/site_hooks.py:Docstrings]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false }
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorials:
      - tutorial-files.md
      - tutorial-building.md
      - tutorial-river.md
      - tutorial-network.md
      - tutorial-pyg.md
  - How to:
      - data.md
      - monitoring.md
      - scenarios.md
      - sweeps.md
      - distributed.md
      - experiments.md
      - extending.md
  - Explanation:
      - verdict.md
      - method.md
      - physical.md
      - inference.md
      - architecture.md
  - Evidence:
      - scoreboard.md
      - validation.md
      - performance.md
  - Reference:
      - configuration.md
      - results.md
      - rules.md
      - api.md
