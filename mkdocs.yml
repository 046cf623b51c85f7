site_name: torchband
site_description: Linear bandits in PyTorch, for experiments that know when to stop

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - From a table to predictions: regression.md
      - Intervals for a torch model: torch_model.md
      - When to use it: alternatives.md
      - Glossary: glossary.md
  - Run an experiment:
      - files.md
      - study.md
      - model.md
      - items.md
      - experiments.md
      - stopping.md
  - Simulate:
      - simulation.md
      - arms.md
      - scaling.md
      - performance.md
  - Fit:
      - estimation.md
      - bayes.md
  - Theory:
      - guarantees.md
      - paper.md
  - Reference:
      - examples.md
      - API: api/torchband.md
      - API, bayes: api/bayes.md
      - API, plot: api/plot.md
      - API, theory: api/theory.md
  - Develop:
      - architecture.md
      - contributing.md

not_in_nav: /examples/
exclude_docs: |
  /theme/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }

extra_css: [theme/extra.css]
hooks: [docs/theme/hooks.py]
watch: [torchband, examples]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences:
      custom_fences:
        - { name: math, class: math, format: !!python/name:pymdownx.superfences.fence_div_format "" }

plugins:
  - search:
      separator: '[\s\-_.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [docs/theme/docstrings.py]
            filters: ["!^_"]
            group_by_category: false # so that methods come before properties, as in the source
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_signature_annotations: true
            signature_crossrefs: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
