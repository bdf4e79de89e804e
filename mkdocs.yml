site_name: ssm_dcc
site_description: Could my state-space model have produced my data?
strict: true
use_directory_urls: false # The built pages then open from disk too.
hooks: [scripts/manual_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
      - gallery.md
  - How to:
      - models.md
      - panels.md
      - fitting.md
      - results.md
      - repairs.md
      - comparing.md
      - files.md
      - performance.md
  - Background:
      - reference.md
      - methods.md
      - measurements.md
      - paper.md
  - Contributing:
      - development.md
      - kernels.md

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
