# scripts/site builds this. The pages are plain Markdown in docs/, and scripts/site_pages.py adds the generated ones.
site_name: pyprob-like
site_description: Amortized Bayesian inference for simulators that already exist
site_dir: build/site
# The site then opens from a folder too, and the pages' <img> tags keep their paths.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/site_pages.py]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - admonition
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["scripts/site_pages.py:ExampleSections"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}

nav:
  - Start here:
      - Overview: index.md
      - choosing-a-tool.md
      - limits.md
  - Tutorials:
      - tutorial.md
      - black-box.md
      - experiments.md
  - How-to:
      - Connect a simulator:
          - simulators.md
          - instrumenting.md
          - programs.md
          - remote.md
          - r.md
          - legacy-programs.md
          - from-pyprob.md
          - languages.md
      - Give it data:
          - observations.md
          - covariates.md
      - Train and infer:
          - inference.md
          - checking.md
          - focus.md
          - refining.md
          - proposals.md
          - cluster.md
          - extending.md
  - Explanations:
      - how-it-works.md
      - methods.md
      - network.md
      - architecture.md
      - benchmarks.md
  - Reference:
      - api.md
      - From the docstrings:
          - reference/functions.md
          - reference/classes.md
          - reference/distributions.md
          - reference/handlers.md
          - reference/lang.md
      - command-line.md
      - protocol.md
      - formats.md
not_in_nav: source/**
