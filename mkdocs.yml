site_name: pyhetint
site_description: Direct and spillover effects under heterogeneous partial interference
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mathml.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
nav:
  - Start: index.md
  - studies.md
  - Vignettes:
      - vignettes/01_quick_start.md
      - vignettes/02_coming_from_ols.md
      - vignettes/03_interference_structure.md
      - vignettes/04_spillovers_from_parents.md
      - vignettes/05_real_data.md
      - vignettes/06_experiments_and_policy.md
      - vignettes/07_sieves_and_machine_learning.md
      - vignettes/08_villages_and_networks.md
      - vignettes/09_offers_and_outcomes.md
  - Manual:
      - formula.md
      - estimands.md
      - models.md
      - inference.md
      - data.md
      - reporting.md
      - simulation.md
      - coming-from.md
      - api.md
  - Evidence:
      - accuracy.md
      - replication.md
  - architecture.md
