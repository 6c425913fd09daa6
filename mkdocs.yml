site_name: sdelang
# The pages keep their places, so that their links work in the repository too.
docs_dir: .
site_dir: site
exclude_docs: |
  /*
  !/*.md
  !/docs/
  !/models/
  !/tutorials/
  __pycache__/
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - same-dir
  - mkdocs-jupyter:
      include: ["tutorials/*.py"]
      execute: !ENV [SDELANG_RUN_TUTORIALS, true]
      allow_errors: false
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The names are imported only when they are first used.
            force_inspection: true
            # sympy hides the signature of Field. The tests check every other.
            docstring_options: { warn_unknown_params: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]

nav:
  - README.md
  - Tutorials:
      - tutorials/README.md
      - tutorials/1_first_model.py
      - tutorials/2_your_own_data.py
      - tutorials/3_spaces_and_networks.py
      - tutorials/4_particles.py
      - tutorials/5_fields.py
      - tutorials/6_generated_code.py
      - tutorials/7_hidden_states.py
      - tutorials/8_after_the_fit.py
      - tutorials/9_counts_and_regimes.py
      - tutorials/data/README.md
  - Manual:
      - docs/start.md
      - docs/data.md
      - docs/learning.md
      - docs/language.md
      - docs/fitting.md
      - docs/checks.md
      - docs/hidden.md
      - docs/populations.md
      - docs/dimensions.md
      - docs/particles.md
      - docs/fields.md
      - docs/analysis.md
      - docs/simulation.md
      - docs/command.md
  - Reference:
      - docs/api.md
      - docs/docstrings.md
      - docs/results.md
      - CHANGELOG.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/architecture.md
