site_name: jaxsparse
site_description: Theory and simulation of parallel Ising dynamics on sparse directed graphs
use_directory_urls: false # The pages then also work from a folder, with no server.

# The hooks add the front page, the notebooks and the reference, and typeset the equations.
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  draw_figures.py
  __pycache__/
watch:
  - README.md
  - jaxsparse

nav:
  - Home: index.md
  - Learning:
      - tutorial.md
      - model.md
      - methods.md
      - compressed.md
      - paper.md
      - Notebooks:
          - 1-the-paper.md
          - 2-critical-points.md
          - 3-symmetry-and-memory.md
          - 4-inference.md
          - 5-a-real-network.md
          - 6-an-epidemic.md
          - 7-from-a-recording-to-a-network.md
          - 8-excitation-and-inhibition.md
  - Tasks:
      - rules.md
      - populations.md
      - stationary.md
      - transitions.md
      - simulation.md
      - sampled.md
      - memory.md
      - networks.md
      - inference.md
      - reconstruction.md
  - Reference:
      - api.md
      - reference.md
      - command-line.md
      - formats.md
      - files.md
      - sharp-edges.md
      - performance.md
      - architecture.md
      - contributing.md

validation:
  nav:
    omitted_files: warn # So that a strict build fails on a page that the menu lacks.

extra:
  polyfills:
    - iframe-worker.js # Lets the search run from a folder. The offline plugin looks for this name.

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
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
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warnings: false # Related arguments may share one entry.
            docstring_section_style: list
            extensions: [docs/hooks.py]
            filters: ["!^_", "!^(with_laws|population_resolution|with_membership)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
