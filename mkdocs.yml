site_name: cvjax
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Using cvjax:
      - inputs.md
      - choosing.md
      - error-bars.md
      - diagnostics.md
      - samplers.md
      - limits.md
  - Methods:
      - auto.md
      - polynomials.md
      - kernels.md
      - neural.md
      - chains.md
      - evidence.md
  - Inside JAX:
      - gradients.md
      - streaming.md
      - devices.md
  - Measurements:
      - accuracy.md
      - performance.md
      - published.md
  - Reference:
      - zvcv.md
      - api.md
      - architecture.md
