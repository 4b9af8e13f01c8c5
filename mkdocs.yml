site_name: qbox-jax
site_description: Non-perturbative effective Hamiltonians from the Q box and Z box, in JAX
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Choosing a model space: model-space.md
  - Effective Hamiltonians: effective.md
  - Solvers: solvers.md
  - Derivatives: derivatives.md
  - Models: models.md
  - Nuclei: nuclei.md
  - Large problems: large.md
  - Devices and precision: devices.md
  - The compiled kernel: kernel.md
  - Commands: commands.md
  - Files: formats.md
  - API: api.md
  - The method: method.md
  - Performance: benchmarks.md
  - Pitfalls: pitfalls.md
  - Architecture: architecture.md
