site_name: mest
site_description: M-estimation for Python
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - css/manual.css
hooks:
  - docs/hooks/outputs.py
exclude_docs: /hooks/
markdown_extensions:
  - codehilite:
      guess_lang: false
      noclasses: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - Quick start: index.md
  - Writing an estimator: writing.md
  - Built-in models: models.md
  - Stacking: stacking.md
  - Causal effects: causal.md
  - Estimated weights: weights.md
  - Time to event: survival.md
  - Surveys: surveys.md
  - Choosing a covariance: covariances.md
  - Resampling: resampling.md
  - Results: results.md
  - Score tests: score.md
  - Margins: margins.md
  - Tables for a paper: tables.md
  - Multiple imputation: imputation.md
  - Saving: saving.md
  - Data and formulas: data.md
  - Dask: dask.md
  - Gallery:
      - gallery/index.md
      - gallery/classics.md
      - gallery/regression.md
      - gallery/causal.md
      - gallery/measurement.md
  - The paper's examples: paper.md
  - Coming from other tools: migrating.md
  - Coverage: coverage.md
  - Speed: speed.md
  - Limits: limits.md
  - Reference: reference.md
  - Contributing: contributing.md
