site_name: score-ehr
site_description: Semi-supervised phenotyping from the counts of codes in a health record

# The site must load nothing from another host, so it has no web fonts and no `repo_url`.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

# Adds README.md as the home page, and CONTRIBUTING.md and LICENSE as further pages.
hooks: [.ci/docs_hooks.py]
watch: [README.md, CONTRIBUTING.md, score_ehr, model_core]

nav:
  - Home: index.md
  - Guides:
      - first-model.md
      - raw-export.md
      - anchors.md
      - panels.md
      - phenome.md
      - graded.md
      - python.md
      - console.md
      - operations.md
  - Reference:
      - formats.md
      - lab-values.md
      - fhir.md
      - options.md
      - report.md
      - warnings.md
      - api.md
      - reference-score-ehr.md
      - reference-model-core.md
      - glossary.md
  - Method and evidence:
      - method.md
      - accuracy.md
      - performance.md
  - Development:
      - contributing.md
      - architecture.md
      - Licence: licence.md

# `make docs` builds with --strict, which turns each of these warnings into a failure.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same heading anchors as on GitHub, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            preload_modules: [model_core]
            docstring_section_style: list
            filters: ["!^_"]
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
