site_name: qbox-jax
site_description: Non-perturbative effective Hamiltonians from the Q box and Z box, in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [style.css]
exclude_docs: hooks/
hooks: [docs/hooks/gallery.py, docs/hooks/maths.py, docs/hooks/reference.py]
markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {extend_pygments_lang: [{name: py, lang: python}]}
  - pymdownx.superfences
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
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Installation: install.md
  - Coming from another package: coming-from.md
  - Guide:
      - Scans and levels: scans.md
      - Operators on sites: operators.md
      - Symmetries: symmetries.md
      - Constraints: constraints.md
      - Models: models.md
      - Choosing a model space: model-space.md
      - Effective Hamiltonians: effective.md
      - A basis that is not orthogonal: overlap.md
      - Green's functions and spectra: spectra.md
      - Other packages' objects: other-packages.md
      - Derivatives: derivatives.md
      - Wannier90 files: wannier.md
      - Molecules: molecules.md
      - Nuclei: nuclei.md
      - Nuclear observables: observables.md
      - Solvers: solvers.md
      - Large problems: large.md
      - Devices and precision: devices.md
      - Pitfalls: pitfalls.md
  - Gallery: gallery.md # docs/hooks adds the notebooks
  - Reference:
      - API: api.md # and after this, the pages made from the docstrings
      - Commands: commands.md
      - Files: formats.md
      - Nuclear files: nuclear-files.md
      - Saved chains and checkpoints: stored.md
  - Background:
      - The method: method.md
      - Performance: benchmarks.md
      - The compiled kernel: kernel.md
      - Architecture: architecture.md
