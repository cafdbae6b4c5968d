site_name: shelljax
site_dir: build/docs
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
extra_css: [site.css]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:PublicSignatures"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: public
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
nav:
  - Home: index.md
  - Use:
      - guide.md
      - monitor.md
      - backtest.md
      - upkeep.md
      - priorities.md
      - plant.md
      - cli.md
      - files.md
      - live.md
      - weights.md
      - report.md
      - scaling.md
      - signals.md
      - sklearn.md
  - Research:
      - functional.md
      - extending.md
      - bootstrap.md
  - Understand:
      - method.md
      - glossary.md
      - paper.md
      - benchmarks.md
      - model-file.md
      - architecture.md
  - Reference:
      - reference/objects.md
      - reference/core.md
      - reference/model.md
      - reference/tools.md
