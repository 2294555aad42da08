site_name: qsocp
site_description: A small modelling language for penalized quantile regression, with certified solvers

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

nav:
  - Home: index.md
  - Tutorials:
      - A first model: tutorials/first-model.md
      - How sure is it?: tutorials/inference.md
      - From atoms to the SOCP: tutorials/socp.md
      - Curves: tutorials/curves.md
      - Growth centiles and a panel: tutorials/centiles.md
      - A term of your own: tutorials/new-term.md
      - A new model and a new atom: tutorials/new-model.md
      - Comparing and verifying solvers: tutorials/solvers.md
  - Gallery: gallery.md
  - Reference:
      - The language: language.md
      - Models: models.md
      - Estimators: estimators.md
      - Curves and images: curves.md
      - Additive models: additive.md
      - Data: data.md
      - Tuning: tuning.md
      - Standard errors and tests: inference.md
      - Saving fits: storage.md
      - Solvers: solvers.md
      - Mathematics: mathematics.md
      - Coming from another package: migrating.md
      - Upgrading: upgrading.md
      - Glossary: glossary.md
      - API: api.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The paper: paper.md
      - Studies: studies.md
      - Limits: limits.md
  - For contributors:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - javascripts/mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: true}
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
