site_name: lpa_jax
theme: readthedocs
extra_css: [style.css]
hooks: [docs/formulas.py]
exclude_docs: |
  *.py
  __pycache__
nav:
  - Getting started: index.md
  - The mathematics: mathematics.md
  - Choosing a method: choosing.md
  - Large bandits: large.md
  - Intervals: intervals.md
  - Running a screen: walkthrough.md
  - Clicks and counts: clicks.md
  - Subspaces and quantum states: subspaces.md
  - Gradients and your own criteria: gradients.md
  - Your own methods: extending.md
  - Environments and runs: environments.md
  - Live use: live.md
  - Studies: studies.md
  - The command: command.md
  - File formats: files.md
  - Scaling out: scaling.md
  - GPUs and TPUs: accelerators.md
  - Reproduction: reproduction.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Upgrade notes: upgrading.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
