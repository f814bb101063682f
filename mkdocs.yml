site_name: sparsecov
site_description: Error covariances for data assimilation, from samples or residuals
site_dir: build/site
strict: true
# With these two, the built pages open from a disk and ask nothing of a network.
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/site_pages.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, sparsecov]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false  # Arguments may share a line, as in "lat, lon: ..."
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# The hook makes index.md, changelog.md, contributing.md and reference/.
nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Which estimator?: which-estimator.md
  - Tasks:
      - Read fields: input-grids.md
      - Read observations: input-tables.md
      - Levels and meshes: states.md
      - Compare estimators: compare.md
      - Make an analysis: analysis.md
      - Check reports: checking.md
      - Update an ensemble: ensembles.md
      - Fill gaps: gaps.md
      - Positive quantities: positive.md
      - Dates and seasons: dates.md
      - Draw figures: plots.md
      - DART, GSI, JEDI and NEMO: systems.md
      - Tune your own system: tuning-your-system.md
      - Run on a cluster: clusters.md
  - Methods:
      - Multiscale precision: multiscale.md
      - Covariance selection: selection.md
      - Diffusion, filters, wavelets: operators.md
      - Spectral models: spectral.md
      - NMC, ensembles, balance: background-covariances.md
      - Residuals: residuals.md
      - Models of residuals: residual-models.md
      - Errors of residual fits: residual-errors.md
      - Cross-validation: tuning.md
      - Examples of tuning: tuning-examples.md
      - The papers: papers.md
  - Reference:
      - Commands: commands.md
      - Options of each command: reference/commands.md
      - Python names: api.md
      - Python signatures:
          - reference/sparsecov.md
          - reference/sparsecov.analysis.md
          - reference/sparsecov.comparison.md
          - reference/sparsecov.gcv.md
          - reference/sparsecov.plot.md
          - reference/sparsecov.residuals.md
          - reference/sparsecov.spectral.md
      - Glossary: glossary.md
      - The model file: file-format.md
      - Performance: performance.md
      - Changelog: changelog.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
