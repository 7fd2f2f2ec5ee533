site_name: enterprise_franken
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Tutorials:
      - tutorials/enterprise.md
      - tutorials/releases.md
      - tutorials/new-data.md
      - tutorials/spectrum.md
      - tutorials/binary.md
  - How to:
      - fetch.md
      - releases.md
      - new-release.md
      - noise-models.md
      - shared-timing.md
      - sampling.md
      - detection.md
      - physics.md
      - limits.md
      - injections.md
      - faults.md
      - binaries.md
      - sensitivity.md
      - migrating.md
      - upgrading.md
      - troubleshooting.md
  - Reference:
      - glossary.md
      - inputs.md
      - partim.md
      - models.md
      - backend.md
      - fitting.md
      - formats.md
      - performance.md
      - api.md
  - Method:
      - method.md
      - results.md
      - study.md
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
