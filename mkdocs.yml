site_name: bioecon
site_description: Bioeconomic models, written once as equations
use_directory_urls: false  # so that the pages also open from a folder
hooks: [docs/hooks.py]
watch: [README.md, bioecon]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Getting started:
      - install.md
      - Tutorial: tutorial.md
      - questions.md
      - gallery.md
  - Reference:
      - problem-file.md
      - data-files.md
      - commands.md
      - assessment.md
      - procedures.md
      - python.md
      - api.md
      - limits.md
  - Background:
      - methods.md
      - Papers: papers.md
      - benchmarks.md
      - bibliography.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
