site_name: omega_jax
site_description: Differentiable ruin theory in JAX
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]
exclude_docs: "*.py*"
nav:
  - index.md
  - questions.md
  - jumps.md
  - grid.md
  - simulation.md
  - calibration.md
  - credit.md
  - losses.md
  - reinsurance.md
  - capital.md
  - files.md
  - command-line.md
  - extending.md
  - accuracy.md
  - methods.md
  - papers.md
  - experiments.md
  - architecture.md
  - reference.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples.py]
            members: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
