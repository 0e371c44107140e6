site_name: logkg-jax
site_description: A differentiable JAX solver for the logarithmic Klein–Gordon equation
site_dir: build/site
use_directory_urls: false # So that the site also works when opened as files.

theme:
  name: material
  font: false # The theme would fetch its fonts from the web.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
exclude_docs: "*.py"

nav:
  - Getting started: index.md
  - Mathematics:
      - schemes.md
      - choosing.md
  - Other physics:
      - potentials.md
      - radial.md
      - expansion.md
      - extending.md
  - Solitons:
      - solitons.md
      - lumps.md
  - Running:
      - solving.md
      - plain-jax.md
      - states.md
      - forcing.md
      - diagnostics.md
      - pictures.md
  - Sweeps and devices:
      - sweeps.md
      - engines.md
      - devices.md
  - Derivatives and fitting:
      - derivatives.md
      - fitting.md
      - tables.md
  - Files and the command line:
      - files.md
      - command-line.md
  - Reference:
      - validation.md
      - performance.md
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Equinox makes the constructors at run time, so the source alone does not show them.
            force_inspection: true
            extensions: [docs/constructors.py]
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            heading_level: 3
            line_length: 88
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
