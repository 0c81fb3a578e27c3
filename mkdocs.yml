site_name: cvjax
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
extra_css: [style.css]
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
  - idea.md
  - Your run:
      - numpyro.md
      - pymc.md
      - stan.md
      - inputs.md
      - summary.md
      - quantiles.md
      - runs.md
      - densities.md
      - predictions.md
      - angles.md
  - Trust:
      - reporting.md
      - warnings.md
      - error-bars.md
      - accuracy.md
      - papers.md
      - performance.md
  - Tutorials:
      - tutorials/1-first-steps.md
      - tutorials/2-methods-and-diagnostics.md
      - tutorials/3-neural.md
      - tutorials/4-inside-a-sampler.md
      - tutorials/5-lattice.md
      - tutorials/6-from-fit-to-paper.md
  - More tasks:
      - stopping.md
      - sensitivity.md
      - bridge.md
      - evidence.md
      - gradients.md
      - streaming.md
      - many-chains.md
      - devices.md
  - Methods:
      - choosing.md
      - auto.md
      - conditional.md
      - polynomials.md
      - kernels.md
      - neural.md
      - training.md
      - lattice.md
      - sampler-controls.md
  - Reference:
      - glossary.md
      - api.md
      - zvcv.md
      - extending.md
      - internals.md
      - bibliography.md
