site_name: dtwin-jax
theme:
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_toc_entry: false
            show_if_no_docstring: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - Tutorials: [tutorial.md, tutorial-service-life.md, tutorial-structure.md, pysindy.md]
  - Reference: [model-file.md, structures.md, records.md, field-records.md, changes.md, command.md, speed.md, interface.md, api.md, warnings.md, formats.md]
  - Over service life: [service-life.md, fleets.md, reliability.md, streaming.md]
  - How it works: [method.md, spectral.md, sampler.md]
  - Measured: [results.md, zoo.md, paper.md, sweep.md]
  - Project: [contributing.md, architecture.md, extending.md, citing.md]
