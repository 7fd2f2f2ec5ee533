site_name: enterprise_franken
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - fetch.md
  - migrating.md
  - inputs.md
  - releases.md
  - models.md
  - backend.md
  - sampling.md
  - fitting.md
  - detection.md
  - sensitivity.md
  - study.md
  - method.md
  - validation.md
  - performance.md
  - formats.md
  - troubleshooting.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
