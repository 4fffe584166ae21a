site_name: jaxsparse
site_description: Theory and simulation of parallel Ising dynamics on sparse directed graphs
use_directory_urls: false # The pages then also work from a folder, with no server.

# The hooks add the front page, the reference and the navigation, and typeset the equations.
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
watch:
  - README.md
  - jaxsparse

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warnings: false # Related arguments may share one entry.
            docstring_section_style: list
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
