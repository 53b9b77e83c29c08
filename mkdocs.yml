site_name: bernjax
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  /*.py
  __pycache__/
use_directory_urls: false  # so that the pages open from disk
watch: [README.md, bernjax]

nav:
  - Start: index.md
  - One variable:
      - choosing.md
      - tails.md
      - data.md
      - counts.md
      - uncertainty.md
      - scale.md
      - command-line.md
  - Models:
      - regression.md
      - several-variables.md
      - models.md
      - smooth-parts.md
      - networks.md
      - jax.md
  - Look-up:
      - reference.md
      - figures.md
      - method.md
      - file-format.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/hooks.py:FencedExamples]
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
