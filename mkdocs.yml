site_name: xr-wenkf
theme:
  name: material
  font: false
exclude_docs: /*.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Tutorial: index.md
  - How to:
      - observations.md
      - products.md
      - calibration.md
      - nonlinear.md
      - grids.md
      - command.md
      - restarts.md
      - cycling.md
      - clusters.md
  - Background:
      - method.md
      - accuracy.md
      - paper.md
  - Reference:
      - api.md
      - architecture.md
