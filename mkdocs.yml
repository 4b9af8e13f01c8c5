# docs/builder/build.py adds the generated pages, and gives this file to Zensical.
site_name: qbox-jax
site_description: Non-perturbative effective Hamiltonians from the Q box and Z box, in JAX
theme:
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - attr_list
  - markup:Markup # in docs/builder
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {extend_pygments_lang: [{name: py, lang: python}]}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - A first hour:
      - Start: index.md
      - Installation: install.md
      - Scans and levels: scans.md
      - Choosing a model space: model-space.md
      - Effective Hamiltonians: effective.md
      - Operators on sites: operators.md
      - Models: models.md
      - Pitfalls: pitfalls.md
      - Coming from another package: coming-from.md
  - Tasks:
      - Symmetries: symmetries.md
      - Constraints: constraints.md
      - Infinite lattices: lattices.md
      - Wannier90 files: wannier.md
      - A basis that is not orthogonal: overlap.md
      - Green's functions and spectra: spectra.md
      - Derivatives: derivatives.md
      - Other packages' objects: other-packages.md
      - Molecules: molecules.md
      - Nuclei: nuclei.md
      - Nuclear observables: observables.md
      - Large problems: large.md
      - Devices and precision: devices.md
      - Notebooks:
          - Gallery: gallery.md # the notebooks follow
  - Method:
      - The method: method.md
      - Solvers: solvers.md
      - Performance: benchmarks.md
      - The compiled kernel: kernel.md
      - Architecture: architecture.md
  - Reference:
      - API: api.md # the pages made from the docstrings follow
      - Commands: commands.md # the page made from --help follows
      - Files: formats.md
      - Nuclear files: nuclear-files.md
      - Saved chains and checkpoints: stored.md
