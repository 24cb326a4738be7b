# `make site`. The first page is the README, which hooks.py brings in.
site_name: Sojourn
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/
use_directory_urls: false
strict: true
hooks: [hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /files/

theme:
  name: material
  font: false
  icon: { logo: material/timeline-clock-outline }
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

extra:
  generator: false
  polyfills: [search/offline.js]
extra_css: [style.css]

plugins:
  - search: { separator: '[\s\-,.:=()\[\]"`/]+' }

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.escapeall
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

nav:
  - Sojourn: index.md
  - Tutorial: tutorial.md
  - How to:
      - Start:
          - how-to/choose-a-model.md
          - how-to/stata-and-r.md
          - how-to/python.md
      - Prepare the data:
          - how-to/init.md
          - how-to/recipes.md
          - how-to/variables.md
          - how-to/simulate.md
      - Run:
          - how-to/running.md
          - how-to/analysis.md
          - how-to/cluster.md
      - Use the results:
          - how-to/report.md
          - how-to/paper.md
          - how-to/pulls.md
          - how-to/cookbook.md
  - Reference:
      - reference/study.md
      - reference/sources.md
      - reference/models.md
      - reference/commands.md
      - reference/warehouse.md
      - reference/tables.md
      - reference/schemas.md
      - reference/limits.md
  - Methods:
      - Every model:
          - methods/time.md
          - methods/rows.md
          - methods/survey.md
          - methods/margins.md
      - Spells:
          - methods/life_table.md
          - methods/discrete.md
          - methods/multinomial.md
          - methods/cox.md
          - methods/parametric.md
          - methods/rates.md
          - methods/counts.md
          - methods/turnbull.md
          - methods/least_squares.md
          - methods/left_truncated.md
          - methods/recurrence.md
      - States at waves:
          - methods/flows.md
          - methods/multistate.md
          - methods/markov.md
          - methods/semi_markov.md
          - methods/attrition.md
      - Evidence:
          - methods/papers.md
          - methods/montecarlo.md
          - methods/validation.md
  - Project:
      - performance.md
      - architecture.md
